"""Plain Pyomo.DAE: a ContinuousSet, Radau collocation, a simulated start and IPOPT with its default options."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.common.log import LoggingIntercept

from peers.task import CPU_SECONDS, Task
from pyomo_bio.nlp.plugin import Ipopt


def solve(model: Any, **problem: Any) -> dict[str, Any]:
    task = Task(model, **problem)
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, task.stages))  # in stages, so that no rounding moves a stage's edge
    m.i = pyo.RangeSet(0, task.size - 1)
    m.x = pyo.Var(m.i, m.t, bounds=lambda m, i, t: (task.lower[i], task.upper[i]))
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)
    keys = [(name, k) for name in task.start for k in range(task.stages if name in task.controls else 1)]
    m.d = pyo.Var(keys, bounds=lambda m, name, k: task.bounds[name], initialize=lambda m, name, k: task.start[name])

    def decisions(t: float) -> dict[str, Any]:
        return {name: m.d[name, max(math.ceil(t) - 1, 0) if name in task.controls else 0] for name in task.start}

    def rates(m: Any, t: float) -> Any:
        right = task.rates(pyo.exp, [m.x[i, t] for i in m.i], decisions(t))
        return [rate / task.stages for rate in right]

    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=task.elements, ncp=3, scheme="LAGRANGE-RADAU")
    m.equations = pyo.ConstraintList()
    for t, states in zip(m.t, task.guess(np.array(list(m.t)) / task.stages).T, strict=True):
        for i in m.i:
            m.x[i, t].set_value(states[i], skip_validation=True)
        for i, rate in enumerate(rates(m, t) if t else ()):
            m.equations.add(m.dx[i, t] == rate)
            m.dx[i, t] = pyo.value(rate)
    final = [m.x[i, task.stages] for i in m.i]
    for i, value in enumerate(task.initial(decisions(0))):
        m.x[i, 0].bounds = (None, None)
        m.equations.add(m.x[i, 0] == value)
        final[i].bounds = (task.final_lower[i], task.final_upper[i])
    m.cost = pyo.Objective(expr=task.sign * task.equations.objective(*final))

    with LoggingIntercept():
        # pip brings no `ipopt` executable, so without one the model goes to the IPOPT of the CasADi wheel.
        solver = pyo.SolverFactory("ipopt")
        solver = solver if solver.available(exception_flag=False) else Ipopt()
        results = solver.solve(m, options={"max_cpu_time": CPU_SECONDS})
    return {
        "decisions": {name: np.squeeze([part.value for part in m.d[name, :]]).tolist() for name in task.start},
        "objective": task.sign * pyo.value(m.cost),
        "success": pyo.check_optimal_termination(results),
        "message": str(results.solver.termination_condition),
    }
