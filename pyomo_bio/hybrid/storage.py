"""Learned rates as versioned JSON."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_bio.arrays import plain
from pyomo_bio.caveats import Caveat, stored_warnings
from pyomo_bio.errors import InputError, finite, located, positive, whole
from pyomo_bio.hybrid.network import LearnedRate, Network, Region, Scale
from pyomo_bio.model.model import Model, system_of, warned
from pyomo_bio.storage import check_format, write_atomically

FORMAT = 1
MAX_BYTES = 1_000_000
_KIND = "pyomo_bio learned rates"


def load_rates(model: Model, path: str | os.PathLike[str]) -> Model:
    """A copy of `model` with the rates that `Hybrid.save` wrote, and the values that were estimated with them."""
    rates, values = read_learned(Path(path))
    with located(file=os.fspath(path)):
        learned = with_rates(model, rates).with_values(values)
        system_of(learned)
    return warned(learned, stored_warnings(Path(path)))


def with_rates(model: Model, rates: Mapping[str, LearnedRate]) -> Model:
    return model.with_definitions(
        {name: rate.expression for name, rate in rates.items()},
        {name: rate.limits(name) for name, rate in rates.items()},
    )


def as_document(
    rates: Mapping[str, LearnedRate], values: Mapping[str, float], warnings: Sequence[Caveat] = ()
) -> dict[str, Any]:
    return dict(plain({"kind": _KIND, "format": FORMAT, "rates": rates, "values": values, "warnings": warnings}))


def write_learned(
    path: Path, rates: Mapping[str, LearnedRate], values: Mapping[str, float], warnings: Sequence[Caveat] = ()
) -> None:
    text = json.dumps(as_document(rates, values, warnings), indent=1) + "\n"
    try:
        write_atomically(path, text.encode())
    except OSError as error:
        raise InputError(f"the file cannot be written ({error.strerror}); choose another", file=str(path)) from None


def read_learned(path: Path) -> tuple[dict[str, LearnedRate], dict[str, float]]:
    """The rates by name, and the values that were estimated with them."""
    with located(file=str(path)):
        document = _document(path)
        rates = {}
        for name, entry in _table(document, "rates").items():
            with located(f"rates.{name}"):
                try:
                    rates[name] = _rate(entry)
                except InputError:
                    raise
                except (KeyError, TypeError, ValueError) as error:
                    what = f"lacks {error}" if isinstance(error, KeyError) else "is malformed"
                    raise InputError(f"the entry {what}; save the rates again") from None
        if not rates:
            raise InputError("the file holds no rate; save the rates again", "rates")
        return rates, {name: finite(value, f"values.{name}") for name, value in _table(document, "values").items()}


def _document(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError("learned rates take under 1 MB; name the learned.json that `hybrid --out` wrote")
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}); check the path") from None
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON ({error}); save the rates again") from None
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        raise InputError("this file holds no learned rates; name the learned.json that `hybrid --out` wrote")
    check_format(document.get("format"), FORMAT)
    return document


def _table(document: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(document.get(key), dict):
        raise InputError("expected a table here; save the rates again", key)
    return dict(document[key])


def _numbers(given: Any, count: int, key: str) -> list[float]:
    if not isinstance(given, list) or len(given) != count:
        raise InputError(f"expected a list of {count} numbers; save the rates again", key)
    return [finite(number, key) for number in given]


def _rate(entry: Mapping[str, Any]) -> LearnedRate:
    with located("network"):
        network = Network(**entry["network"])
    count = len(network.inputs)
    scales = []
    for name, scale in zip(network.inputs, entry["scales"], strict=True):
        low, high = _numbers([scale["low"], scale["high"]], 2, "scales")
        if high - low <= 1e-10 * abs(high) or (name in network.log and low <= 1e-300):
            raise InputError(f"the scale of {name!r} must rise, from above zero if it is logarithmic", "scales")
        scales.append(Scale(low, high, name in network.log))
    rows = (network.units or 0) * (network.kind == "radial")
    centres = np.array([_numbers(row, count, "centres") for row in entry["centres"]]).reshape(rows, count)
    weights = np.array(_numbers(entry["weights"], network.size, "weights"))
    width = positive(entry["width"], "width")
    if not 1e-6 < width < 1e6:
        raise InputError(f"{width:g} is no width of a basis function; save the rates again", "width")
    with located("region"):
        region = _region(entry["region"], count)
    return LearnedRate(network, tuple(scales), weights, centres, width, region)


def _region(entry: Mapping[str, Any], count: int) -> Region:
    ranges = [(finite(low), finite(high)) for low, high in entry["ranges"]]
    if len(ranges) != count or any(low > high for low, high in ranges):
        raise InputError("expected [least, greatest] for each input; save the rates again", "ranges")
    cuts = [
        (whole(i, "cuts", 0, count - 1), whole(j, "cuts", 0, count - 1), finite(a), finite(b), finite(most))
        for i, j, a, b, most in entry["cuts"]
    ]
    return Region(tuple(ranges), tuple(cuts))
