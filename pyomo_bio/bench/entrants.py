"""The solvers of a benchmark: the toolkit's methods with their solvers and presets, and the user's functions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo_bio.errors import InputError, one_of
from pyomo_bio.library import shipped
from pyomo_bio.model.decisions import Stages
from pyomo_bio.model.model import Model
from pyomo_bio.optimization.optimize import optimize

# The folder of each method's presets, and the study key that selects one.
_PRESETS = {"collocation": ("solvers/ipopt", "solver.preset"), "idp": ("solvers/idp", "idp.preset")}
METHODS = ("collocation", "shooting", "idp")


@dataclass(frozen=True)
class Entrant:
    """Either a method with `changes` to each study's keys, or a function that is called as `optimize` is."""

    name: str
    method: str = ""
    changes: Mapping[str, Any] = field(default_factory=dict)
    function: Callable[..., Any] | None = None


def entrants(
    methods: Sequence[str], solvers: Sequence[str], presets: Sequence[str], functions: Mapping[str, Callable[..., Any]]
) -> list[Entrant]:
    """Each method with each solver and preset that applies to it, and then the functions."""
    owned = {method: list(shipped(folder)) for method, (folder, _) in _PRESETS.items()}
    for method in methods:
        one_of(method, METHODS, "methods")
    for preset in presets:
        one_of(preset, [name for names in owned.values() for name in names], "presets")
        owners = [method for method, names in owned.items() if preset in names]
        if not set(owners) & set(methods):
            raise InputError(f"{preset!r} is a preset of {owners[0]}; add that method", "presets")
    if solvers and "collocation" not in methods:
        raise InputError("only collocation takes a Pyomo solver; add that method", "solvers")
    found = []
    for method in methods:
        by_solver = [{"solver.name": name} for name in solvers if method == "collocation"]
        by_preset = [{_PRESETS[method][1]: name} for name in presets if name in owned.get(method, ())]
        for solver in by_solver or [{}]:
            for preset_change in by_preset or [{}]:
                changes = solver | preset_change
                found.append(Entrant("/".join([method, *changes.values()]), method, changes))
    for name, function in functions.items():
        if not callable(function) or name in [entrant.name for entrant in found]:
            raise InputError(f"expected a function under a name of its own, not {name!r}: {function!r}", "functions")
        found.append(Entrant(str(name), function=function))
    if not found:
        raise InputError("name at least one method or function", "methods")
    return found


@functools.cache
def warm_up(method: Any) -> None:
    """Load a method's libraries and compiled code, so that the first problem is not charged for them."""
    model = Model("warm-up")
    model.rate(model.state("x", 1.0), model.input("u", 0.0, bounds=(-1, 1)))
    optimize(model, horizon=1, vary={"u": Stages(2)}, minimize="x^2", integral="u^2", method=method)
