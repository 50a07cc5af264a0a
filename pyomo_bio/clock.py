"""The clock of time limits. It stands still while code is compiled, which is done once for an installation."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

# The seconds that it has stood still, and when it last stopped if it stands now. One value, since threads read it.
_pauses: tuple[float, float | None] = (0.0, None)


def now() -> float:
    lost, stopped = _pauses
    return (stopped or time.monotonic()) - lost


@contextmanager
def paused() -> Iterator[None]:
    """For one thread at a time."""
    global _pauses
    lost, stopped = _pauses[0], time.monotonic()
    _pauses = lost, stopped
    try:
        yield
    finally:
        _pauses = lost + time.monotonic() - stopped, None
