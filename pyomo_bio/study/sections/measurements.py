"""[measurements]: the column and the noise of each measured quantity."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_bio.data.measurement import Measurement
from pyomo_bio.errors import located
from pyomo_bio.study.schema import Table

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study


class _Measurement(Table):
    column: str | None = None
    sd: float | str | None = None
    relative: float | None = None
    error: str | None = None
    detection_limit: float | None = None
    molar_mass: float | None = None
    distribution: str | None = None
    formula: str | None = None
    scale: float | str | None = None
    offset: float | str | None = None


Spec = dict[str, _Measurement]


def build(study: Study) -> dict[str, Measurement] | None:
    measurements = {}
    for name, entry in study.section("measurements").items():
        with located(f"measurements.{name}"):
            measurements[name] = Measurement(**entry.given())
    return measurements or None
