"""The settings that every solve shares."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from pyomo_bio import clock
from pyomo_bio.errors import InputError, SolveError, one_of, positive, whole
from pyomo_bio.library import shipped
from pyomo_bio.parallel import WorkersLike, as_workers

Transcription = Literal["collocation", "shooting"]
METHODS = get_args(Transcription)
BUILT_IN = "pyomo_bio.ipopt"
MAX_ELEMENTS = 4000  # over all trajectories of a program
_ABOUT_FILES = re.compile(r"(?i)^solver$|exec|file(_?name)?$|lib$|dir$|path$|^(out|log)(name|file)|_output$|dump")
_PLAIN = re.compile(r"[\w.+-]*")  # an executable gets its options as one line of text


@dataclass(frozen=True)
class SolverOptions:
    """How hard to search, and how to collocate.

    starts: local searches; the first begins at the model's own values, and the others at scattered points.
    time_limit: seconds for one solve.
    elements: force a mesh of about this many elements a batch. The solve fails if that is too coarse.
    preset: the name of a set of IPOPT options in solvers/ipopt.
    ipopt: IPOPT options that override the preset's.
    name: the solver of the collocation phase: the built-in IPOPT, "ipopt", "idaes", or another that Pyomo knows.
    options: that solver's own options, if it is no IPOPT.
    workers: where the starts run: a number of processes, an Executor or a Workers.
    """

    starts: int = 5
    time_limit: float = 600.0
    elements: int | None = None
    preset: str = "warm"
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    name: str = BUILT_IN
    options: Mapping[str, Any] = field(default_factory=dict)
    workers: WorkersLike = None

    def __post_init__(self) -> None:
        whole(self.starts, "starts", 1, 1000)
        positive(self.time_limit, "time_limit")
        as_workers(self.workers)
        if self.elements is not None:
            whole(self.elements, "elements", 1, MAX_ELEMENTS)
        one_of(self.preset, shipped("solvers/ipopt"), "preset")
        if not isinstance(self.name, str) or not _PLAIN.fullmatch(self.name):
            raise InputError(f"expected a solver's name, not {self.name!r}; put its folder on the path", "name")
        for table in ("ipopt", "options"):
            for name, value in getattr(self, table).items():
                if _ABOUT_FILES.search(name):
                    raise InputError("options that load or write files are not accepted; remove it", f"{table}.{name}")
                if not (_PLAIN.fullmatch(name) and _PLAIN.fullmatch(str(value))):
                    raise InputError(f"expected a number or one word, not {value!r}", f"{table}.{name}")

    def ipopt_options(self) -> dict[str, Any]:
        preset = shipped("solvers/ipopt")[self.preset].read_text(encoding="utf-8")
        return {**tomllib.loads(preset), **self.ipopt}


def checked_seed(seed: int) -> int:
    return whole(seed, "seed", 0, 2**63 - 1)


class OutOfTime(SolveError):
    """A solve used up its time limit."""


class Budget:
    """The time left to one solve."""

    def __init__(self, name: str, seconds: float) -> None:
        self.name, self.seconds, self._end = name, seconds, clock.now() + seconds

    @property
    def left(self) -> float:
        return self._end - clock.now()

    def check(self) -> None:
        if self.left <= 0:
            raise self.spent()

    def spent(self) -> OutOfTime:
        return OutOfTime(
            f"{self.name} found no solution within its time limit of {self.seconds:g} s; "
            "raise solver.time_limit, or make the problem smaller"
        )
