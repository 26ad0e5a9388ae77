"""The two things that wait for the line: work that is not yet a frame, and a frame being tried."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from rtubus.errors import Error
from rtubus.schedule.lanes import next_number
from rtubus.schedule.planner import Frame
from rtubus.schedule.unit import Unit
from rtubus.wire.jobs import Outcome, Report
from rtubus.wire.messages import Request, read_request


class Work(ABC):
    """Waits for a turn in `lane`, in order of `key`."""

    __slots__ = ("delays", "key", "lane", "order", "ticket", "unit")

    def __init__(self, unit: Unit, lane: int, key: float) -> None:
        self.unit, self.lane, self.key = unit, lane, key
        self.ticket, self.order, self.delays = 0, next_number(), 0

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

    def __init__(self, work: Work, request: Request) -> None:
        super().__init__(work.unit, work.lane, work.key)
        self.request, self.order = request, work.order
        self.serial = next_number()

    # What its owner says of it
    frame: Frame | None = None  # if it is a read
    may_widen = False  # readable neighbours may be added to the frame
    repeatable = True
    retry_when_busy = True
    is_probe = False  # only the fact of a reply matters, and not whose it is
    prompt = True  # somebody waits for its report
    linger = False  # another frame depends on it

    # What its tries have shown
    sent = failures = was_busy = 0
    asked = 0.0  # when the first was sent
    outcome: Outcome | None = None  # of the last
    unanswered = False  # one may have reached the device
    odd_ack = False  # the device acknowledged a write with other fields than were sent
    oddity: str | None = None  # what was off the standard about each
    strict = False  # an exception could not be trusted, so wait until one can
    suspect = False  # the unit seems to ignore this request alone
    busy_code: int | None = None  # an exception that may mean "absent", while that is checked
    prompt_replies = 0  # in a row to a probe, each of which could be a late one to another request
    vouched = False  # the unit has just served a probe

    @property
    def changes_device(self) -> bool:
        return self.frame.once if self.frame else not self.request.is_read

    def evade_guard(self, now: float) -> float:
        """When the late-reply guard lets it go. A read takes another length if that is at once."""
        guard, frame = self.unit.guard, self.frame
        until = guard.blocked_until(self.serial, self.request, strict=self.strict)
        if until > now and frame is not None and self.may_widen:
            for longer in self._longer_frames(frame):
                self.ask(longer)
                if guard.blocked_until(self.serial, self.request, strict=self.strict) <= now:
                    return now
            self.ask(frame)
        return now if self.is_probe else until

    def _longer_frames(self, frame: Frame) -> Iterator[Frame]:
        """Reads of other lengths that would serve as well, and add no address that may be bad."""
        doubted = self.unit.holes.doubted(frame.function).difference(range(*frame.span))
        for longer in self.unit.planner.longer(frame):
            if not doubted.isdisjoint(range(*longer.span)):
                return
            yield longer

    def ask(self, frame: Frame) -> None:
        """Make it a read of `frame`."""
        start, end = frame.span
        self.frame = frame
        self.request = read_request(self.unit.number, frame.function, start, end - start)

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
