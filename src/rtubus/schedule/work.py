"""The two things that wait for the line: work that is not yet a frame, and a frame being tried."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from rtubus.errors import Error
from rtubus.schedule.lanes import next_number
from rtubus.schedule.planner import Frame
from rtubus.schedule.unit import Unit
from rtubus.wire.jobs import Outcome, Report
from rtubus.wire.messages import Request, read_request

RECHECK = 0.5
"""Each reply can bring the end of a unit's arrears forward, so work looks again this often."""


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
    prompt_replies = 0  # in a row, each of which could be a late one to another request
    tardy_replies = 0  # such replies that were not prompt
    vouched = False  # the unit has just served a probe

    @property
    def changes_device(self) -> bool:
        return self.frame.once if self.frame else not self.request.is_read

    def evade_guard(self, now: float, *, may_ask_twice: bool) -> float:
        """When the late-reply guard lets it go, or is to be asked again. A read takes another
        length if that is at once. If it `may_ask_twice`, it goes in spite of the unit's arrears,
        and is repeated until the replies show whether there are any."""
        if self._blocked_until(now, may_ask_twice=False) <= now:
            return now
        if (frame := self.frame) is not None and self.may_widen:
            for longer in self._longer_frames(frame):
                self.ask(longer)
                if self._blocked_until(now, may_ask_twice=False) <= now:
                    return now
            self.ask(frame)
        return now if self.is_probe else self._blocked_until(now, may_ask_twice=may_ask_twice)

    def _blocked_until(self, now: float, *, may_ask_twice: bool) -> float:
        guard, arrears = self.unit.guard, self.unit.guard.arrears
        until = guard.blocked_until(self.serial, self.request, strict=self.strict)
        if guard.may_mistake(self.request, now, strict=self.strict):
            waits = arrears.paced or not may_ask_twice
        else:  # a repeat cannot be misread, but a queue never drains while it is added to
            waits = arrears.paced and self.request in arrears.reads(now)
        return max(until, min(arrears.until, now + RECHECK)) if waits else until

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
        self.prompt_replies = 0

    @property
    @abstractmethod
    def wanted(self) -> bool:
        """Whether anyone still waits for it."""

    @abstractmethod
    def succeed(self, report: Report, now: float) -> None: ...

    @abstractmethod
    def dissolve(self) -> Sequence[Work]:
        """It was never sent. Return the work that it was made of."""
