"""An ideal line, against which the real scheduler runs to forecast what a plant will achieve."""

import math
from collections import Counter, deque
from collections.abc import Mapping

from rtubus.schedule.scheduler import Scheduler
from rtubus.wire.driver import Link
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.messages import Request


class IdealLine:
    """A stage on which every unit answers, with zeros, after its latency.

    If `boundless`, exchanges take no time on the clock, which shows what the polls ask for.
    `sent` counts each request, and `spent` sums the line time that it took or would have taken.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        link: Link,
        latency: Mapping[int, float],
        *,
        boundless: bool = False,
    ) -> None:
        self._scheduler, self._timing = scheduler, link.timing
        self._silence = 0.0 if link.framing == "tcp" else link.timing.t35
        self._latency, self._boundless = latency, boundless
        self.now = 0.0
        self.exchanges = 0
        self.sent: Counter[Request] = Counter()
        self.spent: dict[Request, float] = {}
        self._jobs: deque[Job] = deque()
        self._reports: list[Report] = []
        self._flying: Report | None = None
        self._last_unit: int | None = None

    def add(self, job: Job) -> None:
        self._jobs.append(job)

    def recall(self) -> None:
        while self._jobs:
            job = self._jobs.popleft()
            self._reports.append(Report(job.id, Outcome.RETURNED, False, b"", 0, 0, 0))

    def collect(self) -> list[Report]:
        reports, self._reports = self._reports, []
        return reports

    def start_afresh(self, rest: float) -> float:
        """Let the idle line rest, forget what it has counted, and return the time."""
        self.now = float(math.ceil(self.now + rest))
        self.exchanges, self.sent, self.spent, self._last_unit = 0, Counter(), {}, None
        return self.now

    def run(self, until: float) -> None:
        """Play all that happens before `until`."""
        while self.now < until:
            self.step(until)

    def step(self, until: float = math.inf) -> bool:
        """Go on to the next thing that happens. True if the line was idle up to it."""
        due = self._scheduler.turn(self, self.now)
        if self._flying is None and self._jobs:
            self._flying = self._send(self._jobs.popleft())
        flying, before = self._flying, self.now
        ends = math.inf if flying is None else before if self._boundless else flying.ended
        if (moment := min(due, ends, until)) < math.inf:
            self.now = max(before, moment)
        if flying is not None and self.now >= ends:
            self._reports.append(flying)
            self._flying = None
        elif self._boundless and self.now > before:
            self._last_unit = None  # it plays one unit, and others would have had their turn
        return flying is None and self.now > before

    def _send(self, job: Job) -> Report:
        request, timing = job.request, self._timing
        changed, self._last_unit = request.unit != self._last_unit, request.unit
        sent = self.now + max(self._silence, job.gap, job.unit_gap if changed else 0.0)
        first = sent + len(request.frame) * timing.character + self._latency[request.unit]
        ended = first + request.reply_size * timing.character + job.listen
        self.exchanges += 1
        self.sent[request] += 1
        self.spent[request] = self.spent.get(request, 0.0) + ended - self.now
        reply = bytes(request.reply_size)
        if self._boundless:
            sent, first, ended = (moment - sent + self.now for moment in (sent, first, ended))
        return Report(job.id, Outcome.REPLIED, False, reply, sent, first, ended)
