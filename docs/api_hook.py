"""A MkDocs hook that fills the API page from the public names' own signatures and docstrings."""

import inspect
import re

import pyomo_bio


def _signature(item):
    """Names and defaults only; the annotations would bury them."""
    try:
        signature = inspect.signature(item)
    except (TypeError, ValueError):
        return ""
    shown = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    shown = [p for p in shown if not p.name.startswith("_")]
    return str(signature.replace(parameters=shown, return_annotation=signature.empty))


def _entry(level, name, item):
    text = inspect.getdoc(item) or ""
    text = re.sub(r"^(\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.MULTILINE)
    call = f"```python\n{name}{_signature(item)}\n```\n\n" if callable(item) else ""
    return f"{'#' * level} `{name}`\n\n{call}{text}\n\n"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    for name in pyomo_bio.__all__:
        item = getattr(pyomo_bio, name)
        if inspect.ismodule(item):
            continue
        markdown += "\n" + _entry(2, name, item)
        for member in vars(item) if inspect.isclass(item) else ():
            if not member.startswith("_") and inspect.isroutine(getattr(item, member)):
                markdown += _entry(3, f"{name}.{member}", getattr(item, member))
    markdown += "\n" + _entry(2, "types", pyomo_bio.types).partition("They are listed")[0]
    for name in pyomo_bio.types.__all__:
        markdown += _entry(3, f"types.{name}", getattr(pyomo_bio.types, name))
    return markdown
