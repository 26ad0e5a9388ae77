"""The late-reply guard. An RTU reply does not name its address, so while a unit may still answer
an old request, it is sent nothing whose reply could be taken for that one."""

import math
from dataclasses import dataclass

from rtubus.schedule.arrears import MEMORY, Arrears
from rtubus.wire.messages import Request

LONGEST_QUEUE = 6
"""One late reply announces no more than so many others. `Arrears` covers a longer queue."""


@dataclass(slots=True)
class Unanswered:
    owner: int  # the transfer, whose own retries are the same question and may go
    request: Request
    ended: float  # when the request had left
    until: float
    answered: bool = False  # a reply has been heard that is reckoned to be this one's


class Guard:
    """The unanswered requests of one unit. Where replies are `numbered`, as in Modbus TCP, only
    the order of writes needs guarding."""

    def __init__(self, *, numbered: bool = False) -> None:
        self._numbered = numbered
        self._entries: list[Unanswered] = []
        self.arrears = Arrears()
        self._queue_until = self._queue_seen_at = -math.inf
        self.until = -math.inf
        """From then on, nothing is blocked."""
        self.drained_at = -math.inf
        """No request from before this time is still queued in the unit."""

    def add(self, entry: Unanswered) -> None:
        if entry.ended > self._queue_until:  # what was queued has had its time
            self.drained_at = max(self.drained_at, self._queue_seen_at)
        self._entries = [old for old in self._entries if self._until(old) + MEMORY > entry.ended]
        self._entries.append(entry)
        if entry.ended < self.arrears.until:
            self.arrears.asked(entry.request, entry.ended)
        self.until = max(self.until, entry.until, self.arrears.until)

    def expect_queue(self, now: float, until: float) -> None:
        """The unit is working through old requests, and may answer any of them up to `until`."""
        self._queue_seen_at, self._queue_until = now, until
        self._update()

    def be_wary(self, now: float) -> None:
        """The unit may be slower than anyone expected."""
        self.arrears.open([(entry.request, entry.ended) for entry in self._queued()], now)
        self._update()

    def in_arrears(self, reply: bytes, at: float) -> bool:
        return any(could_answer(reply, request) for request in self.arrears.reads(at))

    def paid(self, at: float, *, promptly: bool = False) -> None:
        """A reply came that may be one of the arrears."""
        self.arrears.replied(at, promptly=promptly)
        self._update()

    def caught_up(self) -> None:
        """The unit has shown that no old request is queued in it."""
        self.arrears.clear()
        self._queue_until = -math.inf
        self._update()

    def settle(self, owner: int) -> None:
        """The last two tries of `owner` were answered promptly. A reply to an earlier one may still
        be on its way, as not every delay keeps replies in order."""
        for entry in [each for each in self._entries if each.owner == owner][-2:]:
            self._entries.remove(entry)
        self._queue_until = -math.inf
        self._update()

    def blocked_until(self, owner: int, request: Request, *, strict: bool = False) -> float:
        """When `request` may go. If `strict`, not even an exception reply may be in doubt."""
        times = [
            self._until(entry)
            for entry in self._entries
            if entry.owner != owner and self._confusable(entry.request, request, strict)
        ]
        return max(times, default=-math.inf)

    def may_mistake(self, request: Request, at: float, *, strict: bool = False) -> bool:
        """Whether the reply to another request in the arrears could pass for its own."""
        others = self.arrears.reads(at) - {request}
        return any(self._confusable(old, request, strict) for old in others)

    def writes_blocked_until(self) -> float:
        writes = (self._until(entry) for entry in self._entries if not entry.request.is_read)
        return max(writes, default=-math.inf)

    def owed(self, owner: int, at: float) -> list[Unanswered]:
        """The earlier tries of this transfer that could still be answered at `at`."""
        return [each for each in self._entries if each.owner == owner and self._until(each) > at]

    def count_reply(self, candidates: list[Unanswered]) -> int:
        """Reckon a reply to the oldest of them, and give how many replies may still come."""
        for entry in candidates:
            if not entry.answered:
                entry.answered = True
                break
        return min(len(self._queued()), LONGEST_QUEUE)

    def explain(self, reply: bytes, at: float) -> list[Unanswered]:
        """The requests that a stray reply could answer. They stay guarded all the same: a second
        device on the address could have sent it."""
        return [
            entry
            for entry in self._entries
            if entry.ended < at < self._until(entry) + MEMORY and could_answer(reply, entry.request)
        ]

    def _queued(self) -> list[Unanswered]:
        return [
            each for each in self._entries if each.ended > self.drained_at and not each.answered
        ]

    def _until(self, entry: Unanswered) -> float:
        return max(entry.until, self._queue_until) if entry.ended > self.drained_at else entry.until

    def _update(self) -> None:
        self.until = max([self.arrears.until, *map(self._until, self._entries)])

    def _confusable(self, old: Request, new: Request, strict: bool = False) -> bool:
        if not old.is_read and not new.is_read:
            # The old write may yet be applied, and must not land after the new one.
            return True
        alike = old.function == new.function and (strict or old.reply_size == new.reply_size)
        return alike and not self._numbered


def could_answer(reply: bytes, request: Request) -> bool:
    if reply[0] != request.unit:
        return False
    if reply[1] == request.function | 0x80:
        return True
    return reply[1] == request.function and len(reply) == request.reply_size
