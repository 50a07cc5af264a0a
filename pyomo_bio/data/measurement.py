"""How a model's quantity is measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, finite, is_number, located, one_of, positive
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.parser import as_expression

DISTRIBUTIONS = ("normal", "lognormal", "laplace", "loglaplace")
ESTIMATED = ("estimate", "per_run")  # one value for all runs, or one for each


@dataclass(frozen=True)
class Measurement:
    """The data column of a state or a definition, and its noise.

    `sd` is a standard deviation, and `relative` one as a share of each reading; given both, their variances
    add. With neither, an error column beside the readings gives the noise. Without that too, the readings have
    weight 1 and the noise is estimated from the residuals.

    error: a column of standard deviations, whose variances add to the others.
    detection_limit: readings below it, and cells such as "n.d.", say only that the truth is below it.
    molar_mass: in g/mol, to convert between amounts and masses.

    `sd` and `detection_limit` are in the model's unit. The rest is for `fit` and `posterior`:

    sd: may also be "estimate", "per_run", or a formula of the model's names, such as "0.1 + cv*X".
    distribution: "normal", "laplace", "lognormal" or "loglaplace". For the last two, `sd` is that of the logarithm.
    formula: what is read, if the model has no name for it. The reading is then `scale`*formula + `offset`, each of
        which is a number, "estimate" or "per_run".
    """

    column: str | None = None
    sd: float | str | Expression | None = None
    relative: float | None = None
    error: str | None = None
    detection_limit: float | None = None
    molar_mass: float | None = None
    distribution: str = "normal"
    formula: str | Expression | None = None
    scale: float | str | None = None
    offset: float | str | None = None

    def __post_init__(self) -> None:
        for key in ("sd", "relative", "detection_limit", "molar_mass"):
            if getattr(self, key) is not None and not (key == "sd" and self.sd_is_formula):
                positive(getattr(self, key), key)
        one_of(self.distribution, DISTRIBUTIONS, "distribution")
        if self.sd_is_formula:
            with located("sd"):
                if is_number(value := as_expression(self.sd)):
                    object.__setattr__(self, "sd", positive(value))
        if self.relative is not None and self.distribution.startswith("log"):
            raise InputError("noise on a log scale is relative already; give its size as `sd`", "relative")
        for key in ("scale", "offset"):
            if (given := getattr(self, key)) is not None:
                one_of(given, ESTIMATED, key) if isinstance(given, str) else finite(given, key)
                if self.formula is None:
                    raise InputError("this needs a `formula`, and a name that the model does not have yet", key)

    @property
    def sd_is_formula(self) -> bool:
        return isinstance(self.sd, str) or hasattr(self.sd, "is_expression_type")

    @property
    def is_least_squares(self) -> bool:
        """Whether its likelihood is a sum of squares with fixed weights."""
        return not (self.sd_is_formula or self.distribution.endswith("laplace"))

    def require_plain(self) -> None:
        """For the methods that take only a named quantity with normal noise of a given size."""
        if self.sd_is_formula or self.distribution != "normal" or self.formula is not None:
            raise InputError(
                "only fits and posteriors take a `formula`, a `distribution` or an `sd` that is no number; "
                "for this method, define the quantity in the model and give its `sd`"
            )

    @property
    def noise_is_stated(self) -> bool:
        return self.sd is not None or self.relative is not None or self.error is not None

    def deviations(self, readings: Array, errors: Array | None = None) -> Array:
        """`errors` are the readings' own, from their file. They count unless only `sd` or `relative` is given."""
        self.require_plain()
        if self.sd is None and self.relative is None:
            return np.ones(len(readings)) if errors is None else errors
        own = np.nan_to_num(errors) if errors is not None and self.error is not None else 0.0
        return np.asarray(np.hypot(np.hypot(self.sd or 0.0, (self.relative or 0.0) * readings), own))
