"""The two things that wait for the line: work that is not yet a frame, and a frame being tried."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from rtubus.errors import Error
from rtubus.schedule.lanes import next_number
from rtubus.schedule.unit import Unit
from rtubus.wire.jobs import Report
from rtubus.wire.messages import Request


class Work(ABC):
    """Waits for a turn in `lane`, in order of `key`."""

    __slots__ = ("key", "lane", "order", "ticket", "unit")

    def __init__(self, unit: Unit, lane: int, key: float) -> None:
        self.unit, self.lane, self.key = unit, lane, key
        self.ticket, self.order = 0, next_number()

    @abstractmethod
    def open(self, now: float) -> "Transfer | None":
        """Its turn has come: the frame to send, or None if there turns out to be none."""

    @abstractmethod
    def fail(self, error: Error, now: float) -> None:
        """It cannot be served."""

    @property
    def holds_unit(self) -> bool:
        """Whether it may go while its unit is held for a write."""
        return False


class Transfer(Work):
    """One request through all its tries. Between them it waits where its work did."""

    __slots__ = (
        "asked",
        "failures",
        "linger",
        "odd_ack",
        "prompt",
        "repeatable",
        "request",
        "retry_when_busy",
        "sent",
        "serial",
        "strict",
        "unanswered",
        "was_busy",
    )

    def __init__(self, work: Work, request: Request) -> None:
        super().__init__(work.unit, work.lane, work.key)
        self.request, self.order = request, work.order
        self.serial = next_number()
        self.repeatable = self.retry_when_busy = True
        self.odd_ack = False  # the device acknowledged a write with other fields than were sent
        self.prompt = True
        self.linger = False
        self.sent = self.failures = self.was_busy = 0
        self.asked = 0.0  # when the first try was sent
        self.unanswered = False  # a try may have reached the device
        self.strict = False  # an exception could not be trusted, so wait until one can

    def open(self, now: float) -> "Transfer | None":
        if self.wanted:
            return self
        self.fail(Error("every caller has gone"), now)
        return None

    def went_unanswered(self, now: float) -> None:
        self.unanswered = True
        self.failures += 1

    @property
    @abstractmethod
    def wanted(self) -> bool:
        """Whether anyone still waits for it."""

    @abstractmethod
    def succeed(self, report: Report, now: float) -> None: ...

    @abstractmethod
    def dissolve(self) -> Sequence[Work]:
        """It was never sent. Return the work that it was made of."""
