"""The array type used throughout, and plain Python values for JSON."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def plain(value: Any) -> Any:
    """`value` as dicts, lists, strings and numbers. NaN and infinity, which JSON lacks, become None."""
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if dataclasses.is_dataclass(value):
        return plain_fields(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "is_expression_type"):  # a Pyomo expression
        return str(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def plain_fields(record: Any) -> dict[str, Any]:
    """A dataclass's fields, each made `plain`."""
    return {field.name: plain(getattr(record, field.name)) for field in dataclasses.fields(record)}
