"""An ideal line, against which the real scheduler runs to forecast what a plant will achieve."""

import math
from collections import deque
from collections.abc import Callable, Mapping

from rtubus.schedule.scheduler import Scheduler
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.messages import Request
from rtubus.wire.timing import Timing


class IdealLine:
    """A stage on which every unit answers, with zeros, after its latency.

    If `boundless`, exchanges overlap instead of queueing, which shows what the polls ask for.
    """

    def __init__(
        self, timing: Timing, latency: Mapping[int, float], *, boundless: bool = False
    ) -> None:
        self._timing, self._latency, self._boundless = timing, latency, boundless
        self.now = 0.0
        self.on_exchange: Callable[[Request, float], None] = lambda request, seconds: None
        self._jobs: deque[Job] = deque()
        self._reports: list[Report] = []
        self._flying: Report | None = None
        self._last_unit = -1

    def add(self, job: Job) -> None:
        self._jobs.append(job)

    def recall(self) -> None:
        while self._jobs:
            job = self._jobs.popleft()
            self._reports.append(Report(job.id, Outcome.RETURNED, False, b"", 0, 0, 0))

    def collect(self) -> list[Report]:
        reports, self._reports = self._reports, []
        return reports

    def run(self, scheduler: Scheduler, until: float) -> None:
        while self.now < until:
            due = scheduler.turn(self, self.now)
            if self._flying is None and self._jobs:
                self._flying = self._send(self._jobs.popleft())
            ends = math.inf
            if self._flying is not None:
                ends = self.now if self._boundless else self._flying.ended
            self.now = max(self.now, min(due, ends, until))
            if self._flying is not None and self.now >= ends:
                self._reports.append(self._flying)
                self._flying = None

    def _send(self, job: Job) -> Report:
        request, timing = job.request, self._timing
        changed, self._last_unit = request.unit != self._last_unit, request.unit
        sent = self.now + max(timing.t35, job.gap, job.unit_gap if changed else 0.0)
        first = sent + len(request.frame) * timing.character + self._latency[request.unit]
        ended = first + request.reply_size * timing.character
        self.on_exchange(request, ended - self.now)
        reply = bytes(request.reply_size)
        return Report(job.id, Outcome.REPLIED, False, reply, sent, first, ended)
