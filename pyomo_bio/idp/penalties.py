"""Path and terminal limits as an augmented Lagrangian, which Luus calls a penalty with shifting terms."""

from __future__ import annotations

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.idp.problem import ControlProblem
from pyomo_bio.native.records import Record

_SOFT, _STIFF = 10.0, 100.0  # passing a limit by a share v costs between these times v^2/2 of the objective
_PACE = 0.3  # the share of a full update that the multipliers take, since an iteration is no full minimization


class Penalties:
    """A path limit has a multiplier for its peak in each segment. The arrays are shared with the compiled sweep."""

    def __init__(self, problem: ControlProblem, sweep: Record, segments: int) -> None:
        self._sweep, self.any = sweep, bool(problem.terminal or problem.path)
        self._equal = np.array([constraint.sense == "==" for constraint in problem.terminal], dtype=bool)
        sweep["terminal_equal"] = self._equal
        self._scales = {}
        for kind, constraints, shape in (("terminal", problem.terminal, ()), ("path", problem.path, (segments,))):
            sweep[f"{kind}_bound"] = np.array(
                [constraint.sign * constraint.bound for constraint in constraints], dtype=float
            )
            sweep[f"{kind}_stiffness"] = np.ones(len(constraints))
            sweep[f"{kind}_multiplier"] = np.zeros((*shape, len(constraints)))
            self._scales[kind] = np.array([constraint.known_scale for constraint in constraints], dtype=float)

    def measure(self, finals: Array, peaks: Array) -> None:
        """Give a constraint without a scale the peak of its quantity in trial batches (batches, constraints)."""
        for kind, values in (("terminal", finals), ("path", peaks)):
            seen = np.fmax.reduce(np.abs(values), axis=0, initial=0.0)
            seen = np.where((seen > 0) & np.isfinite(seen), seen, 1.0)
            self._scales[kind] = np.where(self._scales[kind] > 0, self._scales[kind], seen)

    def violation(self, finals: Array, peaks: Array) -> float:
        """The largest, as a share of its constraint's scale. `peaks` is (segments, limits)."""
        terminal = (finals - self._sweep["terminal_bound"]) / self._scales["terminal"]
        path = (peaks - self._sweep["path_bound"]) / self._scales["path"]
        return float(max(np.where(self._equal, np.abs(terminal), terminal).max(initial=0.0), path.max(initial=0.0)))

    def stiffen(self, size: float, progress: float) -> None:
        """Soft limits let the search cross them early on, and stiff ones hold it at the end."""
        for kind, scales in self._scales.items():
            self._sweep[f"{kind}_stiffness"][:] = size * _SOFT * (_STIFF / _SOFT) ** progress / scales**2

    def shift(self, finals: Array, peaks: Array) -> None:
        sweep = self._sweep
        for kind, values, least in (("terminal", finals, np.where(self._equal, -np.inf, 0)), ("path", peaks, 0)):
            multipliers = sweep[f"{kind}_multiplier"][: len(values)]
            excess = np.clip(values - sweep[f"{kind}_bound"], -self._scales[kind], self._scales[kind])
            multipliers[:] = np.maximum(multipliers + _PACE * sweep[f"{kind}_stiffness"] * excess, least)

    @property
    def price(self) -> float:
        """What the objective gains from passing every limit by its own scale."""
        if not self.any:
            return 0.0
        pairs = self._scales.items()
        return float(sum(np.abs(self._sweep[f"{kind}_multiplier"] * scales).sum() for kind, scales in pairs))
