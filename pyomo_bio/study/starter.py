"""The study that `pyomo-bio new` writes."""

from __future__ import annotations

import json
import tomllib
from pathlib import Path

import numpy as np

from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError
from pyomo_bio.study.study import Study

_TRUE_VALUES = {"mu_max": 0.32, "Y": 0.45, "F": 0.015}


def write_starter(path: Path) -> tuple[Path, Path]:
    """Write the study and its data file, overwriting nothing. Returns both paths."""
    path = path / "study.toml" if path.is_dir() else path if path.suffix else path.with_suffix(".toml")
    data = path.with_name(f"{path.stem}_simulated.csv")
    for target in (path, data):
        if target.exists():
            raise InputError("the file exists already; choose another name", file=str(target))
    template = Path(__file__).with_name("starter.toml").read_text(encoding="utf-8")
    text = template.replace('"DATA"', json.dumps(data.name, ensure_ascii=False))
    study = Study(path, tomllib.loads(text), {})
    simulation = simulate(study.model, times=np.arange(0, 25, 1.5), set=_TRUE_VALUES)
    random = np.random.default_rng(0)
    measurements = study.measurements or {}
    readings = [
        np.maximum(random.normal(simulation[name], item.deviations(simulation[name])), 0)
        for name, item in measurements.items()
    ]
    header = ",".join(["t", *(item.column or name for name, item in measurements.items())])
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(data, np.column_stack([simulation.times, *readings]), "%.3f", ",", header=header, comments="")
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write there ({error.strerror}); choose another place", file=str(path)) from None
    return path, data
