"""A study file as plain tables: found, read, and changed by `--set`."""

from __future__ import annotations

import copy
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.library import shipped
from pyomo_bio.storage import check_format

FORMAT = 1
MAX_BYTES = 10_000_000
MAIN_KEY = {"parameters": "value", "inputs": "value", "states": "initial", "definitions": "expression"}
_GOALS = {"maximize", "minimize"}
_PROFILE_KEYS = ("times", "values", "interpolation")


def python_source(path: str | Path) -> tuple[Path, str] | None:
    """For FILE.py or FILE.py:NAME, the file and the name."""
    match = re.fullmatch(r"(.*\.py)(?::(\w+))?", str(path), re.DOTALL)
    return (Path(match[1]), match[2] or "") if match else None


def is_sbml(path: Path) -> bool:
    return path.suffix.lower() in (".xml", ".sbml")


def is_petab(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def python_model(path: Path) -> Any:
    from pyomo_bio.study.python_file import load

    source = python_source(path)
    return source and load(*source)


def find(name: str | Path, folder: Path = Path()) -> Path:
    """A path, relative to `folder`, or else the name of a library study."""
    path, library = folder / name, shipped("models")
    try:
        if (python_source(path) or [path])[0].is_file():
            return path
    except OSError:
        pass  # a name too long to be a file
    if str(name) in library:
        return library[str(name)]
    if Path(name).suffix or len(Path(name).parts) > 1:
        raise InputError(
            f"there is no file {str(path)!r}; check the path, or name a library study: {', '.join(library)}"
        )
    raise unknown("study file or library study", str(name), library)


def read(path: Path) -> dict[str, Any]:
    """A study's tables. A Python, SBML or PEtab file stands for a study that only uses it."""
    is_used = python_source(path) or is_sbml(path) or is_petab(path)
    document = {"model": {"use": path.name}} if is_used else _parsed(path)
    use = document["model"].get("use") if isinstance(document.get("model"), dict) else None
    if isinstance(use, str) and python_source(use):
        with located("model.use", str(path)):
            source = find(use, path.parent)
        _inherit(document, python_model(source).problem)
    if isinstance(use, str) and is_petab(Path(use)):
        _inherit_search(document)
    return document


def _inherit(document: dict[str, Any], problem: Mapping[str, Any]) -> None:
    """An imported model's horizon, objective and limits fill what [batch] and [optimize] leave unsaid."""
    if not problem:
        return
    keys = {key: copy.copy(value) for key, value in problem.items() if key != "horizon"}
    keys["vary"] = {
        name: {"stages": kind.count} if hasattr(kind, "count") else {"bounds": list(kind.bounds)} if kind.bounds else {}
        for name, kind in problem["vary"].items()
    }
    if keys["vary"] and keys.keys() & _GOALS:
        document.setdefault("optimize", {})
    if isinstance(own := document.get("optimize"), dict):
        document["optimize"] = {key: keys[key] for key in keys if not (key in _GOALS and own.keys() & _GOALS)} | own
    if isinstance(document.setdefault("batch", {}), dict):
        document["batch"].setdefault("horizon", problem["horizon"])


def _inherit_search(document: dict[str, Any]) -> None:
    """A PEtab problem is a fit, and needs a longer search than most."""
    from pyomo_bio.petab.problem import METHOD, SEARCH

    for table, defaults in (("fit", {"method": METHOD}), ("solver", SEARCH)):
        if isinstance(own := document.get(table, {}), dict):
            document[table] = {**defaults, **own}


def _parsed(path: Path) -> dict[str, Any]:
    with located(file=str(path)):
        try:
            if path.stat().st_size > MAX_BYTES:
                raise InputError(f"a study may have {MAX_BYTES // 10**6} MB; keep long tables in data files")
            document = tomllib.loads(_decode(path.read_bytes()))
        except OSError as error:
            raise InputError(f"the file cannot be read ({error.strerror})") from None
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            hint = "; in a path, write / for \\" if "\\" in str(error) or "hex value" in str(error) else ""
            raise InputError(f"this is not valid TOML: {error}{hint}") from None
        check_version(document)
    return document


def check_version(document: Mapping[str, Any]) -> None:
    """A study need not state its format."""
    check_format(document.get("format", FORMAT), FORMAT)


def _decode(data: bytes) -> str:
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def full_entry(group: str, entry: Any) -> dict[str, Any]:
    """An entry of a model in its table form: a bare value stands for the main key alone."""
    if not isinstance(entry, dict):
        return {MAIN_KEY[group]: entry}
    profile = {key: entry[key] for key in _PROFILE_KEYS if key in entry}
    if group == "inputs" and profile and "value" not in entry:
        return {"value": profile, **{key: value for key, value in entry.items() if key not in profile}}
    return entry


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML and a bare word is a string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set needs KEY=VALUE, such as campaign.iterations=10, not {text!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        if value.strip()[:1] in ("[", "{", '"', "'"):
            raise InputError(f"--set {text!r} is not valid TOML: {error}") from None
        return key.strip(), value.strip()


def assign(document: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. `runs[2].time` reaches into a list, counting from 1."""
    steps: list[Any] = [int(index) - 1 if index else name for name, index in re.findall(r"([^.\[\]]+)|\[(\d+)\]", key)]
    if not steps:
        raise InputError(f"{key!r} is no key; write one such as campaign.iterations")
    in_model = len(steps) > 2 and steps[0] in ("model", "plant") and steps[1] in MAIN_KEY
    holder: Any = document
    for depth, step in enumerate(steps):
        if isinstance(holder, list) and not (isinstance(step, int) and 0 <= step < len(holder)):
            raise InputError(f"this is a list; name one of its entries as [1] to [{len(holder)}]", key)
        if not isinstance(holder, list | dict) or (isinstance(holder, dict) and isinstance(step, int)):
            raise InputError(f"the value before {step!r} has no such part; set that value as a whole", key)
        if in_model and depth == 2 and isinstance(holder, dict):
            holder[step] = full_entry(steps[1], holder.get(step, {}))
            if len(steps) == 3:
                value = {**holder[step], **full_entry(steps[1], value)}
        if depth == len(steps) - 1:
            holder[step] = value
        else:
            holder = holder[step] if isinstance(holder, list) else holder.setdefault(step, {})
