"""Every class that the public interface leads to has a public name."""

import ast
import importlib
import inspect
import sys
import typing
from functools import cached_property

import pyomo_bio as pb

# The package's own modules call these. They have no underscore, but what they take and give is no promise.
INTERNAL = {"Estimator.observer", "Posterior.of", "RobustOptimum.of"}


def namespace(module_name):
    """A module's names, with those that it imports only for annotations."""
    module = sys.modules[module_name]
    names = dict(vars(module))
    for block in ast.parse(inspect.getsource(module)).body:
        if isinstance(block, ast.If) and ast.unparse(block.test) == "TYPE_CHECKING":
            for line in block.body:
                if isinstance(line, ast.ImportFrom) and line.module.startswith("pyomo_bio"):
                    source = importlib.import_module(line.module)
                    names |= {alias.asname or alias.name: getattr(source, alias.name) for alias in line.names}
    return names


def is_public(name):
    return not name.startswith("_") or name in ("__init__", "__call__", "__getitem__")


def annotations(item):
    """Pairs of a module's name and an annotation as it is written."""
    if inspect.isclass(item):
        for base in item.__mro__:
            if base.__module__.startswith("pyomo_bio"):
                own = vars(base).get("__annotations__", {})
                yield from ((base.__module__, text) for name, text in own.items() if is_public(name))
                for name, member in vars(base).items():
                    generated = name == "__init__" and hasattr(base, "__dataclass_fields__")
                    if is_public(name) and not generated and f"{base.__name__}.{name}" not in INTERNAL:
                        yield from () if inspect.isclass(member) else annotations(member)
    elif isinstance(item, property | cached_property | staticmethod | classmethod):
        yield from annotations(getattr(item, "fget", None) or getattr(item, "func", None) or item.__func__)
    elif inspect.isfunction(item):
        for function in (inspect.unwrap(item), *typing.get_overloads(item)):
            yield from ((function.__module__, text) for text in function.__annotations__.values())


def own_classes(hint):
    if inspect.isclass(hint) and hint.__module__.startswith("pyomo_bio"):
        yield hint
    for part in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from own_classes(part)


def exported():
    return {getattr(module, name) for module in (pb, pb.types) for name in module.__all__}


def reachable():
    found, waiting, namespaces = set(), list(exported()), {}
    while waiting:
        for module_name, text in annotations(waiting.pop()):
            if module_name not in namespaces:
                namespaces[module_name] = namespace(module_name)
            written = getattr(text, "__forward_arg__", text)
            for node in ast.walk(ast.parse(str(written))) if isinstance(written, str) else ():
                hint = namespaces[module_name].get(node.id) if isinstance(node, ast.Name) else None
                new = set(own_classes(hint)) - found
                found |= new
                waiting += new
    return found


def test_each_class_in_a_public_signature_or_field_is_exported():
    found = reachable()
    assert {pb.types.Verification, pb.types.Estimate, pb.types.Phase} <= found
    missing = sorted(f"{item.__module__}.{item.__name__}" for item in found - exported())
    assert missing == [], "list these in pyomo_bio/types.pyi"
