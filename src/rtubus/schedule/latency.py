"""A latency histogram in bounded memory."""

import math
from collections import Counter

from rtubus.schedule.statistics import LatencyStatistics

REFERENCE = 0.020
"""A bucket edge, and the window of a device that documents none."""
STEPS = 32  # buckets to each doubling, so each is 2.2% wide
LOWEST, HIGHEST = -9 * STEPS, 8 * STEPS  # 39 us to 5.1 s
EDGES = range(-4 * STEPS, 6 * STEPS + 1, STEPS)  # the doublings from 1.25 ms to 1.28 s


def _upper_edge(bucket: float) -> float:
    return REFERENCE * math.pow(2, bucket / STEPS)


class Histogram:
    def __init__(self) -> None:
        self._buckets: Counter[int] = Counter()
        self.count = self._early = self._late = 0
        self._total = self._max = 0.0

    def add(self, latency: float, earliest: float, window: float | None) -> None:
        bucket = math.ceil(STEPS * math.log2(latency / REFERENCE)) if latency > 0 else LOWEST
        self._buckets[min(max(bucket, LOWEST), HIGHEST)] += 1
        self.count += 1
        self._total += latency
        if latency > self._max:
            self._max = latency
        if latency > (window or REFERENCE):
            self._late += 1
        elif latency < earliest:
            self._early += 1

    def statistics(self, *, late_is_breach: bool) -> LatencyStatistics:
        buckets = sorted(self._buckets.items())

        def percentile(share: float) -> float | None:
            seen = 0
            for bucket, count in buckets:
                seen += count
                if seen >= share * self.count:
                    return min(_upper_edge(bucket - 0.5), self._max)
            return None

        return LatencyStatistics(
            count=self.count,
            total=self._total,
            p50=percentile(0.50),
            p95=percentile(0.95),
            p99=percentile(0.99),
            max=self._max if self.count else None,
            early=self._early,
            within=self.count - self._early - self._late,
            late=self._late,
            late_is_breach=late_is_breach,
            buckets=tuple(
                (_upper_edge(edge), sum(count for bucket, count in buckets if bucket <= edge))
                for edge in EDGES
            ),
        )
