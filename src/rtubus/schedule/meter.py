"""Where the line's time goes."""

from collections import deque

from rtubus.schedule.statistics import LineTime
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.timing import Timing

RECENT = 5
"""Seconds over which the recent load is taken."""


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
