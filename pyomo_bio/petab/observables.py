"""PEtab's observables and measurements, as definitions, Measurements and columns of readings."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from pyomo_bio.errors import InputError, is_number, one_of
from pyomo_bio.model.building import fold, product
from pyomo_bio.model.expressions import Expression
from pyomo_bio.petab.files import Files, Row
from pyomo_bio.petab.formulas import Lookup, parse

MAX_VARIANTS = 5000
_MAX_SIZE = 200_000  # operations in a formula, with the observables in it written out
_MAX_NESTING = 10  # of observables that use others
# What turns PEtab's noise into a standard deviation, of the natural logarithm where there is one.
_TRANSFORMATIONS = {"lin": 1.0, "log": 1.0, "log10": math.log(10)}
_DISTRIBUTIONS = {"normal": 1.0, "laplace": math.sqrt(2)}


@dataclass
class Variant:
    """An observable with its placeholders filled in one way. `sd` is None where each reading has its own number."""

    observable: str
    formula: Expression
    sd: Expression | None
    distribution: str


@dataclass
class Reading:
    """`sd` is NaN where the variant has a formula for it."""

    row: Row
    variant: Variant = field(repr=False)
    time: float
    value: float
    sd: float


def read_readings(files: Files, lookup: Lookup) -> list[Reading]:
    """One for each row of the measurement tables."""
    return list(map(_Observables(files, lookup).reading, files.tables["measurement"]))


class _Observables:
    def __init__(self, files: Files, lookup: Lookup) -> None:
        self.version, self.lookup = files.version, lookup
        self.rows: dict[str, Row] = {}
        for row in files.tables["observable"]:
            self.rows[row.id("observableId", self.rows)] = row
        self._variants: dict[tuple[str, ...], Variant] = {}
        self._filled: dict[tuple[str, ...], tuple[Variant, float]] = {}

    def reading(self, row: Row) -> Reading:
        id = row.reference("observableId", "observable", self.rows)
        key = (id, row["observableParameters"], row["noiseParameters"])
        if key not in self._filled:
            self._filled[key] = self._fill(id, row)
        variant, sd = self._filled[key]
        value = row.number("measurement")
        with row.at("measurement"):
            if variant.distribution.startswith("log") and value <= 0:
                raise InputError(f"the noise of {id!r} is on a log scale, so a measurement must be above zero")
        return Reading(row, variant, row.number("time", infinite=[math.inf]), value, sd)

    def _fill(self, id: str, row: Row) -> tuple[Variant, float]:
        values = self._overrides(id, row, "observable") | self._overrides(id, row, "noise")
        distribution, factor = self._noise(self.rows[id])
        formula = self._formula(id, "observableFormula", values, ())
        sd = product([factor, self._formula(id, "noiseFormula", values, ())])
        if is_number(sd) and not 0 < sd < math.inf:
            with row.at("noiseParameters") if row["noiseParameters"] else self.rows[id].at("noiseFormula"):
                raise InputError(f"the noise of {id!r} must be above zero, not {sd / factor:g}")
        key = (id, str(formula), "" if is_number(sd) else str(sd))
        if key not in self._variants:
            if len(self._variants) >= MAX_VARIANTS:
                raise InputError(f"placeholders may be filled in {MAX_VARIANTS} ways; share some", file=row.file)
            self._variants[key] = Variant(id, formula, None if is_number(sd) else sd, distribution)
        return self._variants[key], sd if is_number(sd) else math.nan

    def _noise(self, observable: Row) -> tuple[str, float]:
        with observable.at("observableTransformation") as text:
            transformation = one_of(text or "lin", _TRANSFORMATIONS, "")
        with observable.at("noiseDistribution") as text:
            known = [*_DISTRIBUTIONS, *(f"{scale}-{name}" for scale in ("log", "log10") for name in _DISTRIBUTIONS)]
            scale, _, name = one_of(text or "normal", known, "").rpartition("-")
            if scale and transformation != "lin":
                raise InputError("the observable is transformed already; remove one of the two logarithms")
        transformation = scale or transformation
        return name if transformation == "lin" else f"log{name}", _TRANSFORMATIONS[transformation] * _DISTRIBUTIONS[
            name
        ]

    def _overrides(self, id: str, row: Row, kind: str) -> dict[str, Expression]:
        """The values that a measurement gives the placeholders of one kind."""
        observable = self.rows[id]
        if self.version == 2:
            names = _split(observable[f"{kind}Placeholders"])
        else:
            formulas = f"{observable['observableFormula']} {observable['noiseFormula']}"
            count = len(set(re.findall(rf"\b{kind}Parameter\d+_{id}\b", formulas)))
            names = [f"{kind}Parameter{k + 1}_{id}" for k in range(count)]
        with row.at(f"{kind}Parameters") as text:
            parts = _split(text)
            if len(parts) != len(names):
                raise InputError(f"{id!r} has {len(names)} {kind} placeholder(s), and this gives {len(parts)} value(s)")
            return {name: parse(part, self.lookup) for name, part in zip(names, parts, strict=True)}

    def _formula(self, id: str, column: str, values: dict[str, Expression], users: tuple[str, ...]) -> Expression:
        """It may use other observables, unless the model has something of that name."""
        users = (*users, id) if column == "observableFormula" else users
        known = dict(values)

        def lookup(name: str) -> Expression:
            if name not in known:
                try:
                    known[name] = self.lookup(name)
                except InputError:
                    if name not in self.rows:
                        raise
                    if name in users or len(users) > _MAX_NESTING:
                        raise InputError(f"the observable {name!r} rests on itself, or on too long a chain") from None
                    known[name] = values[name] = self._formula(name, "observableFormula", values, users)
            return known[name]

        with self.rows[id].at(column) as text:
            formula = parse(text, lookup)
            if fold(formula, lambda _: 1, lambda _: 1, lambda _, *sizes: 1 + sum(sizes)) > _MAX_SIZE:
                raise InputError(f"written out, a formula may have {_MAX_SIZE:,} operations; use assignment rules")
            return formula


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(";")] if text else []
