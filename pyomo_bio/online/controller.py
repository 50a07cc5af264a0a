"""What the simulator, or a real reactor, asks of a controller."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType


class Controller:
    """Subclasses write `step`; all else is optional.

    setup: values to give the batch before it starts, such as an initial concentration.
    next_call: the latest time at which `step` should be called again, even with no new measurement.
    end: the time at which the batch should stop, where that is the controller's to decide.
    notes: what the operator should know of this batch so far, such as a failed solve.
    estimates: the current values of whatever the controller estimates or adapts.
    """

    setup: Mapping[str, float] = MappingProxyType({})
    next_call: float = math.inf
    end: float | None = None
    notes: Sequence[str] = ()
    estimates: Mapping[str, float] = MappingProxyType({})

    def step(
        self, time: float, measurements: Mapping[str, float], applied: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        """The inputs to hold from `time` until the next call. `measurements` may lack any name, or be empty.

        applied: the inputs' mean values since the last call, where they differed from the advice.
        """
        raise NotImplementedError

    def start(self) -> None:
        """Get ready for a batch, keeping what earlier batches have taught."""

    def finish(self, time: float, measurements: Mapping[str, float]) -> None:
        """Take the measurements at the end of a batch."""

    def reset(self) -> None:
        """Forget all earlier batches."""
        self.start()
