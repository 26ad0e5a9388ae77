"""A line's load, averaged for long enough to be steady.

Polls come in a burst at the start of each period, so over a few seconds a lightly loaded line is
either full or idle. The average is therefore taken over a whole number of periods.
"""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from rtubus.schedule.statistics import BusStatistics, LineTime

STEP = 1.0
"""The time between two samples."""
SHORTEST, LONGEST = 60.0, 300.0
"""The bounds of the averaging time. A poll that is slower still is too rare to shape it."""


class Load(NamedTuple):
    """Over the last `seconds`: the frames a second, and the share of time for each use of the
    line. It is `steady` once those seconds hold a whole period."""

    seconds: float
    steady: bool
    rate: float
    shares: dict[str, float]


class _Sample(NamedTuple):
    elapsed: float
    transactions: int
    time: LineTime


class LoadAverage:
    def __init__(self) -> None:
        start = LineTime(data=0, framing=0, latency=0, silence=0, timeouts=0, idle=0)
        self._samples = deque([_Sample(0.0, 0, start)], maxlen=int(LONGEST / STEP) + 2)
        self._period = STEP

    def set_periods(self, periods: Iterable[float]) -> None:
        self._period = max([STEP, *(each for each in periods if each <= LONGEST)])

    def add(self, line: BusStatistics) -> None:
        self._samples.append(_Sample(line.elapsed, line.transactions, line.time))

    def load(self) -> Load:
        last = self._samples[-1]
        known = (last.elapsed - self._samples[0].elapsed) // self._period
        periods = min(known, math.ceil(SHORTEST / self._period))
        since = last.elapsed - periods * self._period if periods else 0.0
        first = min(self._samples, key=lambda each: abs(each.elapsed - since))
        seconds = last.elapsed - first.elapsed
        spent = {use: now - getattr(first.time, use) for use, now in vars(last.time).items()}
        spent["idle"] = 0.0
        whole = max(seconds, sum(spent.values())) or 1.0
        shares = {use: each / whole for use, each in spent.items()}
        shares["idle"] = max(1 - sum(shares.values()), 0.0)
        return Load(seconds, periods > 0, (last.transactions - first.transactions) / whole, shares)
