"""A PEtab problem, as the arguments of an ordinary fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run
from pyomo_bio.errors import InputError, located
from pyomo_bio.estimation.fit import fit
from pyomo_bio.estimation.misfit import Misfit
from pyomo_bio.estimation.priors import PriorTerm
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.estimation.result import Fit
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.options import SolverOptions

if TYPE_CHECKING:
    import pandas as pd

# Published problems have wide bounds and many optima. On the hardest in benchmarks/petab_fits.py one start in fifty
# finds the best, so these find it 49 times in 50. The time limit keeps a large model from taking hours unasked.
SEARCH: dict[str, Any] = {"starts": 200, "time_limit": 240.0}
METHOD = "shooting"  # their models are stiff, and often start from a steady state

Values = Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class PetabProblem:
    """The fields are the arguments of `fit` and of `posterior`. The model has the nominal values.

    Each method that takes `values` works at the nominal values, or with those changed by name.
    """

    model: Model
    runs: list[Run] = field(repr=False)
    measurements: dict[str, Measurement] = field(repr=False)
    estimate: list[str]
    log: list[str] = field(repr=False)
    bounds: dict[str, tuple[float, float]] = field(repr=False)
    prior: dict[str, Any] = field(repr=False)
    _without_nominal: list[str] = field(repr=False)

    @property
    def arguments(self) -> dict[str, Any]:
        """The fields by name, as in `pb.posterior(**problem.arguments)`."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def fit(self, **options: Any) -> Fit:
        """`pb.fit` of this problem, by shooting from 200 starts, within 240 s.

        `options` are its keywords, and replace these."""
        return fit(**{**self.arguments, "method": METHOD, "solver": SolverOptions(**SEARCH), **options})

    def log_likelihood(self, values: Values = None) -> float:
        """Without the priors."""
        return self._evaluated(values).log_likelihood

    def chi2(self, values: Values = None) -> float:
        """The sum of the squared residuals, each divided by the value of its noise formula."""
        found = self._evaluated(values)
        # For Laplace noise that formula is the scale, and not the standard deviation.
        weights = np.concatenate(
            [np.full(len(item.times), 2.0 if item.noise.is_laplace else 1.0) for item in found.problem.items]
        )
        return float(weights @ found.residuals**2)

    def log_prior(self, values: Values = None) -> float:
        """The log density of the stated priors, each cut off at its bounds."""
        model = self._at(values)
        terms = {name: PriorTerm(prior, self.bounds[name]) for name, prior in self.prior.items()}
        return sum((term.log_density(model.value_of(name)) for name, term in terms.items()), 0.0)

    def residuals(self, values: Values = None) -> pd.DataFrame:
        """One row for each measurement with its prediction, as in `Fit.residuals`."""
        found = self._evaluated(values)
        return found.to_frame(found.problem.models)

    def _at(self, values: Values) -> Model:
        given = set(map(name_of, values or {}))
        if missing := [name for name in self._without_nominal if name not in given]:
            raise InputError(f"{', '.join(missing[:5])} has no nominalValue; give it a value here", "values")
        with located("values"):
            return self.model.with_values(values)

    def _evaluated(self, values: Values) -> Misfit:
        return Misfit.at_start(FitProblem(self._at(values), self.runs, None, self.measurements))
