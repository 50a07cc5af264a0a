"""Small bioprocess problems: the simulated plants of the campaigns, whose true optimum is known.

Their equations are not written a second time. A peer gets them ready made, which spares it their building.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import pyomo_bio as pb
from peers.equations import EQUATIONS, Equations
from pyomo_bio.model.constraints import as_constraints
from pyomo_bio.model.model import system_of
from pyomo_bio.model.parser import as_expression
from pyomo_bio.numeric import NumericFunction
from pyomo_bio.study.study import Study, tables_of

OWN = Path(__file__).resolve().parents[1] / "plants"
SHARED = Path(__file__).resolve().parents[3] / "shared/acceptance/plants"  # not shipped


def paths() -> list[Path]:
    return [*sorted(SHARED.glob("*.toml")), *sorted(OWN.rglob("*.toml"))]


def as_problem(path: Path) -> Study:
    """The study with its plant as the model, made known to the peers. Its first line gives the optimum."""
    tables = tables_of(pb.load_study(path))
    best = float(path.read_text(encoding="utf-8").splitlines()[0].split("=")[1])
    kept = {key: tables[key] for key in ("batch", "optimize")}
    study = Study(path, {**kept, "model": {**tables["plant"], "name": path.stem}, "reference": {"best": best}}, {})
    EQUATIONS[path.stem] = _equations(study.model, study.problem)
    return study


def _equations(model: pb.Model, problem: pb.Problem) -> Equations:
    system, names = system_of(model), list(model.states)
    values = [model.value_of(name) for name in system.parameters]
    x, u = ca.SX.sym("x", len(names)), ca.SX.sym("u", len(system.inputs))
    rate = ca.Function("rate", [x, u], [ca.densify(system.rate(0, 0, x, values, u))])
    quickly, objective = NumericFunction(rate), system.output([as_expression(problem.maximize)])

    def rates(exp: Any, *states: Any, **decided: Any) -> list[Any]:
        inputs = [decided[name] if name in decided else model.value_of(name) for name in system.inputs]
        if exp is np.exp:
            return list(quickly(states, inputs)[0])
        return ca.vertsplit(rate(ca.vertcat(*states), ca.vertcat(*inputs)))

    def ranges(limits: Any) -> dict[int, tuple[float, float]]:  # each limit here is an upper one on a state
        return {names.index(str(limit.quantity)): (-math.inf, limit.bound) for limit in as_constraints(limits)}

    return Equations(
        rates,
        [model.value_of(name) for name in names],
        lambda *states: objective(0, ca.vertcat(*states), values, 0),
        path=ranges(problem.path),
        terminal=ranges(problem.terminal),
        positive=range(len(names)),
    )
