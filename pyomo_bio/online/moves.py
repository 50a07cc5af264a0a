"""A limit on an input's moves, kept by a controller that changes its mind within the batch."""

from __future__ import annotations

import bisect
from collections.abc import Mapping

from pyomo_bio.model.decisions import Decisions, Stages
from pyomo_bio.online.plan import SAME_MOMENT


class MoveLimiter:
    """Keeps each change of an input within its `max_move`, and so too the sum of its changes in any one stage.

    anchors: each input's value as the last stage ended; in the first stage, its first value.
    """

    def __init__(self, decisions: Decisions) -> None:
        self._decisions = decisions
        self._stage: dict[str, int] = {}
        self._held: dict[str, float] = {}
        self.anchors: dict[str, float] = {}

    def advance(self, time: float, horizon: float, held: Mapping[str, float]) -> None:
        """Move on to `time`. `held` are the inputs up to then, which say nothing at the first call."""
        for name in self._decisions.max_moves:
            kind = self._decisions.kinds[name]
            assert isinstance(kind, Stages)
            stage = bisect.bisect_right(kind.knots(horizon), time + SAME_MOMENT * horizon)
            if name in self._stage:
                self._held[name] = held[name]
                if stage != self._stage[name] or name not in self.anchors:
                    self.anchors[name] = held[name]
            self._stage[name] = stage

    def window(self, name: str) -> tuple[float, float]:
        """The range of an input's next value, once it has an anchor."""
        limit, both = self._decisions.max_moves[name], (self.anchors[name], self._held[name])
        return max(both) - limit, min(both) + limit

    def limited(self, inputs: Mapping[str, float]) -> dict[str, float]:
        limited = dict(inputs)
        for name in self.anchors:
            lower, upper = self.window(name)
            limited[name] = min(max(inputs[name], lower), upper)
        return limited
