"""Whether a batch stays where its learned rates have data."""

from __future__ import annotations

import numpy as np

from pyomo_bio.caveats import Caveat
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.verification import dense_series
from pyomo_bio.model.model import Model


def extrapolations(model: Model, horizon: float) -> tuple[Caveat, ...]:
    """A warning for each rate whose region the model's own batch leaves."""
    if not model.regions or horizon <= model.begins:
        return ()
    program = Program("the simulation")
    trajectory = program.trajectory(model, horizon)
    caveats = []
    for rate, constraints in model.regions.items():
        findings = []
        for constraint in constraints:
            series = dense_series(trajectory, constraint.for_model(model), program.symbols, program.guess)
            worst = float(series.values[np.argmax(series.constraint.excess(series.values))])
            if series.constraint.is_broken(worst):
                findings.append(f"{constraint.text}, reaching {worst:.4g}")
        if findings:
            message = f"The learned rate {rate} is extrapolated: the batch leaves the region {'; and '.join(findings)}."
            caveats.append(Caveat("extrapolation", (rate,), message))
    return tuple(caveats)
