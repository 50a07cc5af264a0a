"""Residuals with heavy tails and a learnt scale: robust readings, and priors that leave most weights near zero."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_bio.arrays import Array

_PASSES = 4  # of the scales' fixed-point iteration in one revision; the fit's next step goes on from there
# A fit that is exact at its start takes no step. So the passes go on while every scale still falls by this factor.
_FALLING = 0.8


@dataclass(frozen=True, eq=False)
class StudentT:
    """Student's t distribution for residuals. All blocks of residuals that are given the same object share a scale.

    degrees: of freedom. The fewer, the less a large residual counts.
    least, most: the bounds of the scale, which is learnt from the residuals.
    kinship: each block has a scale of its own too, to which the shared one counts as this many residuals.
    """

    degrees: float
    least: float = 1.0
    most: float = 1.0
    kinship: float = math.inf


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of a program's residuals. Without `loss` they are standard normal."""

    rows: slice
    loss: StudentT | None
    is_prior: bool


class Weights:
    """The factor on each residual that makes a sum of squares stand for the blocks' own distributions.

    Student's t is a normal whose variance is itself uncertain, so it is fitted by expectation-maximization
    (Lange, Little and Taylor 1989). With a variable's posterior variance in its expected square, the same step is
    the sparse Bayesian learning of Tipping (2001).
    """

    def __init__(self, blocks: Sequence[Block], count: int) -> None:
        blocks = [block for block in blocks if block.loss and block.rows.stop > block.rows.start]
        losses = [block.loss for block in blocks if block.loss]
        self.values = np.ones(count)
        self._rows = np.concatenate([np.zeros(0, int), *(np.arange(count)[block.rows] for block in blocks)])
        self._sizes = np.array([block.rows.stop - block.rows.start for block in blocks], dtype=int)
        self._block = np.repeat(np.arange(len(blocks)), self._sizes)  # by row
        numbers = {loss: number for number, loss in enumerate(dict.fromkeys(losses))}
        self._family = np.array([numbers[loss] for loss in losses], dtype=int)  # by block
        self._degrees = np.array([loss.degrees for loss in losses])[self._block]
        self._least = np.array([loss.least for loss in losses]) ** 2
        self._most = np.array([loss.most for loss in losses]) ** 2
        self._kinship = np.array([loss.kinship for loss in losses])
        self._variances = np.clip(1.0, self._least, self._most)  # each block's squared scale

    def revise(self, squares: Array) -> None:
        """`squares` is the expected square of every residual, without its weight."""
        if not len(self._rows):
            return
        squares = squares[self._rows]
        for done in itertools.count(1):
            sums = np.bincount(self._block, self._credence(squares) * squares)
            # A harmonic mean, so that one block that fits badly does not raise the scale of the others.
            precisions = np.bincount(self._family, self._sizes / self._variances)
            typical = (np.bincount(self._family, self._sizes) / precisions)[self._family]
            pooled = (np.bincount(self._family, sums) / np.bincount(self._family, self._sizes))[self._family]
            own_share = self._sizes / (self._sizes + self._kinship)
            own = own_share * sums / self._sizes + (1 - own_share) * typical
            before = self._variances
            self._variances = np.clip(np.where(own_share > 0, own, pooled), self._least, self._most)
            falls = (self._variances < _FALLING * before)[self._variances > self._least]
            if done >= _PASSES and not (falls.size and falls.all()):
                break
        self.values[self._rows] = np.sqrt(self._credence(squares) / self._variances[self._block])

    def _credence(self, squares: Array) -> Array:
        """Each residual's expected precision over its block's: near 1, and far less for an outlier."""
        return np.asarray((self._degrees + 1) / (self._degrees + squares / self._variances[self._block]))
