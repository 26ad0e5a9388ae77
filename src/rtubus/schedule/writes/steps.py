"""The frames that a write can take: reads before and after it, an unlock, and the write itself."""

from abc import abstractmethod
from collections.abc import Callable

from rtubus.errors import Error, OutcomeUnknown
from rtubus.schedule.planner import Frame
from rtubus.schedule.unit import Sample
from rtubus.schedule.work import Transfer, Work
from rtubus.schedule.writes.write import Write, may_broadcast
from rtubus.wire.jobs import Report
from rtubus.wire.messages import Request, read_request


class Owner(Work):
    """The queue that a step belongs to."""

    @abstractmethod
    def recalled(self) -> None:
        """The step was taken back unsent."""

    @abstractmethod
    def reached(self, writes: list[Write], now: float) -> None:
        """The writes may have changed the device."""


class Step(Transfer):
    """A frame on behalf of the `writes` at the front of a queue."""

    def __init__(self, queue: Owner, request: Request, writes: list[Write]) -> None:
        super().__init__(queue, request)
        self.queue, self.writes = queue, writes

    @property
    def holds_unit(self) -> bool:
        return True

    @property
    def wanted(self) -> bool:
        callers = (each for write in self.writes for each in (write, *write.superseded))
        return not all(write.cancelled for write in callers)

    def dissolve(self) -> list[Work]:
        self.queue.recalled()
        return [self.queue]


class Fetch(Step):
    frame: Frame
    may_widen = True

    def __init__(
        self,
        queue: Owner,
        frame: Frame,
        writes: list[Write],
        on_end: Callable[[Frame, Sample | Error, float], None],
    ) -> None:
        request = read_request(queue.unit.number, frame.function, frame.span.start, frame.count)
        super().__init__(queue, request, writes)
        self.frame, self._on_end = frame, on_end

    def succeed(self, report: Report, now: float) -> None:
        sample = Sample(self.frame, self.request.values(report.data), report.first, self.asked)
        self._on_end(self.frame, sample, now)

    def fail(self, error: Error, now: float) -> None:
        self._on_end(self.frame, error, now)


class Unlock(Step):
    def __init__(
        self,
        queue: Owner,
        request: Request,
        writes: list[Write],
        on_end: Callable[[Error | None, float], None],
    ) -> None:
        super().__init__(queue, request, writes)
        self.repeatable = not may_broadcast(queue.unit)
        self._on_end = on_end

    def succeed(self, report: Report, now: float) -> None:
        self._on_end(None, now)

    def fail(self, error: Error, now: float) -> None:
        self._on_end(error, now)


class Send(Step):
    def __init__(
        self,
        queue: Owner,
        request: Request,
        writes: list[Write],
        on_end: Callable[["Send", Error | None, float], None],
    ) -> None:
        super().__init__(queue, request, writes)
        first = writes[0]
        self.retry_when_busy = not first.unlock  # a second try would not follow the unlock
        self.repeatable = first.repeatable and not first.unlock and not may_broadcast(queue.unit)
        self._on_end = on_end

    def went_unanswered(self, now: float) -> None:
        super().went_unanswered(now)
        self.queue.reached(self.writes, now)  # reads can come before the next try

    def succeed(self, report: Report, now: float) -> None:
        self.writes[0].reply = report.data
        self._on_end(self, None, now)

    def fail(self, error: Error, now: float) -> None:
        if self.unanswered and not isinstance(error, OutcomeUnknown):
            error = OutcomeUnknown(str(error))
        self._on_end(self, error, now)
