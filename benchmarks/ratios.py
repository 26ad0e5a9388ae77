"""Settles whether one master is ahead of another, from rounds in which both were measured."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

CONFIDENCE = 0.95
LEAST_ROUNDS = 6
"""With fewer, even winning every round happens by chance more than one time in twenty."""


class Ratio(NamedTuple):
    """The median of the rounds' ratios, and the interval that holds the true median.

    `verdict` is "ahead", "behind", "tie", or "too few rounds".
    """

    median: float
    low: float
    high: float
    verdict: str

    def __str__(self) -> str:
        digits = 4 if abs(self.median - 1) < 0.02 else 3 if abs(self.median - 1) < 0.1 else 2
        median, low, high = (f"{each:.{digits}f}" for each in self[:3])
        return f"{median} ({low} to {high}) {self.verdict}"


def paired(ours: Sequence[float], theirs: Sequence[float], *, more_is_better: bool) -> Ratio:
    """The interval is the sign test's, which assumes nothing of the noise. A round that the host
    spoiled widens it no more than any other lost round."""
    ratios = sorted(_divide(one, other) for one, other in zip(ours, theirs, strict=True))
    outside = _outside(len(ratios))
    low, high = ratios[outside], ratios[-1 - outside]
    if len(ratios) < LEAST_ROUNDS:
        verdict = "too few rounds"
    elif low <= 1 <= high:
        verdict = "tie"
    else:
        verdict = "ahead" if (low > 1) == more_is_better else "behind"
    return Ratio(statistics.median(ratios), low, high, verdict)


def _divide(one: float, other: float) -> float:
    return one / other if other else math.inf if one else 1.0


def _outside(rounds: int) -> int:
    """How many rounds at each end may be left out of the interval."""

    def chance(count: int) -> float:
        return 2 * sum(math.comb(rounds, each) for each in range(count + 1)) / 2**rounds

    return max((n for n in range(rounds // 2) if chance(n) <= 1 - CONFIDENCE), default=0)
