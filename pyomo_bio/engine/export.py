"""Programs written as AMPL NL files, for any solver that reads them."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyomo_bio.arrays import Array
from pyomo_bio.engine.collocation import Collocation
from pyomo_bio.engine.shooting_nlp import ShootingNlp
from pyomo_bio.errors import InputError
from pyomo_bio.ode.mesh import find_mesh
from pyomo_bio.ode.steady import FromSteadyState

FORMAT = 1
MAX_FILES = 200  # a campaign or a bootstrap would fill the disk
_MESH_TOLERANCE = 3e-6  # finer than a solve's first mesh, since nothing refines an exported one
_MAX_STEM = 80  # characters of a file's name


@dataclass
class _Export:
    folder: Path
    files: list[Path] = field(default_factory=list)


_current: ContextVar[_Export | None] = ContextVar("export", default=None)


@contextmanager
def export_nl(folder: str | os.PathLike[str]) -> Iterator[list[Path]]:
    """Write each program that is solved within this, in this thread, to `folder`. Yields the list of NL files.

    A file starts at the solution, or at the model's own values if the solve failed.
    """
    export = _Export(Path(folder))
    try:
        export.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"the folder {str(folder)!r} cannot be made ({error.strerror}); choose another") from None
    token = _current.set(export)
    try:
        yield export.files
    finally:
        _current.reset(token)


def is_wanted() -> bool:
    return _current.get() is not None


def write(nlp: ShootingNlp, z: Array, elements: int | None) -> None:
    """The program's collocation model at `z`, with the names of its rows and columns and a key to its variables."""
    export = _current.get()
    program = nlp.program
    assert export is not None
    if len(export.files) >= MAX_FILES:
        raise InputError(f"more than {MAX_FILES} programs were solved; export a shorter task")
    if any(isinstance(trajectory, FromSteadyState) for trajectory in program.trajectories):
        raise InputError("a steady state has no place on a fixed mesh, so it cannot be written as an NL file")
    from pyomo.repn.plugins.nl_writer import NLWriter  # late, since every solve imports this module

    point = nlp.evaluate(z, derivatives=True)
    meshes = [
        find_mesh(trajectory, samples, _MESH_TOLERANCE, elements)
        for trajectory, samples in zip(program.trajectories, point.samples, strict=True)
    ]
    model = Collocation(nlp, z, meshes, nlp.objective_size(point)).as_pyomo()[0]
    words = re.findall(r"[a-z0-9]+", program.name.lower().removeprefix("the "))
    stem = "-".join([str(len(export.files) + 1), *words])[:_MAX_STEM]
    path = export.folder / f"{stem}.nl"
    key = {"format": FORMAT, "program": program.name, "objective": point.objective, "variables": _variables(nlp)}
    try:
        with (
            path.open("w", encoding="utf-8", newline="") as nl,
            path.with_suffix(".row").open("w", encoding="utf-8") as rows,
            path.with_suffix(".col").open("w", encoding="utf-8") as columns,
        ):
            NLWriter().write(
                model, nl, rows, columns, symbolic_solver_labels=True, scale_model=False, linear_presolve=False
            )
        path.with_suffix(".json").write_text(json.dumps(key, indent=2), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{str(path)!r} cannot be written ({error.strerror}); choose another folder") from None
    export.files.append(path)


def _variables(nlp: ShootingNlp) -> dict[str, dict[str, Any]]:
    """What each column z[i] stands for: its value is z*scale, or exp(z) on a log scale."""
    entries = [
        {"name": name, "index": index, "scale": scale, "log": group.log}
        for name, group in nlp.program.groups.items()
        for index, scale in enumerate(group.scale.tolist())
    ]
    return {f"z[{column}]": entries[column] for column in nlp.free.tolist()}
