"""Where the line's time goes, and how fast a unit replies, in bounded memory."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, deque
from itertools import accumulate

from rtubus.schedule.statistics import LatencyStatistics, LineTime
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.timing import Timing

BUSY_LINE = 0.9
"""The load from which a line counts as full."""
RECENT = 5
"""Seconds over which the recent load is taken."""

REFERENCE = 0.020
"""A bucket edge, and the window of a device that documents none."""
STEPS = 32  # buckets to each doubling, so each is 2.2% wide
LOWEST, HIGHEST = -9 * STEPS, 8 * STEPS  # 39 us to 5.1 s
EDGES = range(-4 * STEPS, 6 * STEPS + 1, STEPS)  # the doublings from 1.25 ms to 1.28 s


class Meter:
    def __init__(self, timing: Timing, now: float) -> None:
        self._timing = timing
        self.started = now
        self.transactions = self.noise_bytes = self.stray_frames = 0
        self._data = self._framing = self._latency = self._silence = self._timeouts = 0.0
        self._last_unit = -1
        self._marks = deque([(now, 0.0, 0.0)], maxlen=RECENT + 1)

    @property
    def busy(self) -> float:
        return self._data + self._framing + self._latency + self._silence + self._timeouts

    def account(self, job: Job, report: Report) -> None:
        """Book an exchange that was sent, and the silence before it."""
        if report.sent >= self._marks[-1][0] + 1:
            self._marks.append((report.sent, self.busy, self._timeouts))
        request, character = job.request, self._timing.character
        self.transactions += 1
        changed = request.unit != self._last_unit
        self._last_unit = request.unit
        self._silence += max(self._timing.t35, job.gap, job.unit_gap if changed else 0.0)
        spent = max(report.ended - report.sent, len(request.frame) * character)
        if report.outcome > Outcome.EXCEPTION:
            self._timeouts += spent
            return
        wire = min(spent, (len(request.frame) + len(report.data)) * character)
        data = 0.0 if report.outcome is Outcome.EXCEPTION else request.data_size * character
        self._data += min(data, wire)
        self._framing += max(wire - data, 0.0)
        if report.outcome is Outcome.BROADCAST:
            self._silence += spent - wire
        else:
            self._latency += spent - wire

    def load(self, now: float) -> float:
        return _share(self.busy, now - self.started)

    def recent_load(self, now: float) -> float:
        elapsed, busy, _ = self._recent(now)
        return _share(busy, elapsed)

    def recent_demand(self, now: float) -> float:
        """The recent load, were there no failed exchanges."""
        elapsed, busy, timeouts = self._recent(now)
        return _share(busy - timeouts, elapsed - timeouts)

    def _recent(self, now: float) -> tuple[float, float, float]:
        """A recent stretch of time, how much of it was busy, and how much of that failed."""
        recent = (mark for mark in self._marks if mark[0] >= now - RECENT - 1)
        since, busy, timeouts = next(recent, (now, self.busy, self._timeouts))
        if now - since < 1:  # the line was idle before this mark
            since = max(now - RECENT, self.started)
        return now - since, self.busy - busy, self._timeouts - timeouts

    def split(self, now: float) -> LineTime:
        return LineTime(
            data=self._data,
            framing=self._framing,
            latency=self._latency,
            silence=self._silence,
            timeouts=self._timeouts,
            idle=max(now - self.started - self.busy, 0.0),
        )


def _share(part: float, whole: float) -> float:
    return min(part / whole, 1.0) if whole > 0 else 0.0


def _upper_edge(bucket: float) -> float:
    return REFERENCE * math.pow(2, bucket / STEPS)


_EDGES = [(edge, _upper_edge(edge)) for edge in EDGES]


class Histogram:
    def __init__(self) -> None:
        self._buckets: Counter[int] = Counter()
        self.count = self._early = self._late = 0
        self._total = self._max = 0.0
        self._summary: tuple[tuple[int, bool], LatencyStatistics] | None = None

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
        key = self.count, late_is_breach
        if self._summary is None or self._summary[0] != key:
            self._summary = key, self._summarise(late_is_breach)
        return self._summary[1]

    def _summarise(self, late_is_breach: bool) -> LatencyStatistics:
        buckets = sorted(self._buckets)
        seen = [0, *accumulate(map(self._buckets.__getitem__, buckets))]

        def percentile(share: float) -> float | None:
            if not self.count:
                return None
            bucket = buckets[bisect_left(seen, share * self.count) - 1]
            return min(_upper_edge(bucket - 0.5), self._max)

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
            buckets=tuple([(upper, seen[bisect_right(buckets, edge)]) for edge, upper in _EDGES]),
        )
