"""The late-reply guard. An RTU reply does not name its address, so while a unit may still answer
an old request, it is sent nothing whose reply could be taken for that one."""

import math
from dataclasses import dataclass

from rtubus.wire.messages import Request

MEMORY = 3.0
"""How long after its window an unanswered request still explains a stray reply."""
LONGEST_QUEUE = 6
"""The tries and probes that a unit gets before it is offline."""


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
        self._wary_of: list[Request] = []
        self._wary_until = self._queue_until = self._queue_seen_at = -math.inf
        self.until = -math.inf
        """From then on, nothing is blocked."""
        self.drained_at = -math.inf
        """No request from before this time is still queued in the unit."""

    def add(self, entry: Unanswered) -> None:
        if entry.ended > self._queue_until:  # what was queued has had its time
            self.drained_at = max(self.drained_at, self._queue_seen_at)
        self._entries = [old for old in self._entries if self._until(old) + MEMORY > entry.ended]
        self._entries.append(entry)
        self.until = max(self.until, entry.until)

    def expect_queue(self, now: float, until: float) -> None:
        """The unit is working through old requests, and may answer any of them up to `until`."""
        self._queue_seen_at, self._queue_until = now, until
        self._update()

    def be_wary(self, until: float) -> None:
        """The unit may be slower than anyone expected. Until then, or until it shows otherwise, an
        old read's reply must not pass for that of another address."""
        self._wary_of = [entry.request for entry in self._entries if entry.request.is_read]
        self._wary_until = max(self._wary_until, until)
        self.until = max(self.until, until)

    def is_wary(self, at: float) -> bool:
        return bool(self._wary_of) and at < self._wary_until

    def answered(self, request: Request) -> None:
        """A reply that can only be to the newest request shows that no old one is queued."""
        if self._wary_of and not any(self._confusable(old, request) for old in self._wary_of):
            self.settle(None)

    def settle(self, owner: int | None) -> None:
        """The unit has shown that it answers promptly, and has answered every try of `owner`."""
        self._entries = [entry for entry in self._entries if entry.owner != owner]
        self._wary_of, self._wary_until = [], -math.inf
        self._queue_until = -math.inf
        self._update()

    def blocked_until(self, owner: int, request: Request, *, strict: bool = False) -> float:
        """When `request` may go. If `strict`, not even an exception reply may be in doubt."""
        times = [
            self._until(entry)
            for entry in self._entries
            if entry.owner != owner and self._confusable(entry.request, request, strict)
        ]
        if any(old != request and self._confusable(old, request) for old in self._wary_of):
            times.append(self._wary_until)
        return max(times, default=-math.inf)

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
        queued = (entry.ended > self.drained_at and not entry.answered for entry in self._entries)
        return min(sum(queued), LONGEST_QUEUE)

    def explain(self, reply: bytes, at: float) -> list[Unanswered]:
        """The requests that a stray reply could answer. They stay guarded all the same: a second
        device on the address could have sent it."""
        return [
            entry
            for entry in self._entries
            if entry.ended < at < self._until(entry) + MEMORY and could_answer(reply, entry.request)
        ]

    def _until(self, entry: Unanswered) -> float:
        return max(entry.until, self._queue_until) if entry.ended > self.drained_at else entry.until

    def _update(self) -> None:
        self.until = max([self._wary_until, *map(self._until, self._entries)])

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
