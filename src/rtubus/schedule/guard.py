"""The late-reply guard. An RTU reply does not name its address, so while a unit may still answer
an old request, it is sent nothing whose reply could be taken for that one."""

from typing import NamedTuple

from rtubus.wire.messages import Request

MEMORY = 3.0
"""How long after its window an unanswered request still explains a stray reply."""


class Unanswered(NamedTuple):
    owner: int  # the transfer, whose own retries are the same question and may go
    request: Request
    ended: float  # when the request had left
    until: float


class Guard:
    """The unanswered requests of one unit."""

    def __init__(self) -> None:
        self._entries: list[Unanswered] = []
        self.until = -float("inf")

    def add(self, entry: Unanswered) -> None:
        self._entries = [old for old in self._entries if old.until + MEMORY > entry.ended]
        self._entries.append(entry)
        self.until = max(self.until, entry.until)

    def blocked_until(self, owner: int, request: Request, *, strict: bool = False) -> float:
        """When `request` may go. If `strict`, not even an exception reply may be in doubt."""
        return max(
            (
                entry.until
                for entry in self._entries
                if entry.owner != owner and _confusable(entry.request, request, strict)
            ),
            default=-float("inf"),
        )

    def writes_blocked_until(self) -> float:
        writes = (entry.until for entry in self._entries if not entry.request.is_read)
        return max(writes, default=-float("inf"))

    def owes(self, owner: int, at: float) -> bool:
        """Whether a reply to an earlier try of this transfer could still come at `at`."""
        return any(entry.owner == owner and entry.until > at for entry in self._entries)

    def explain(self, reply: bytes, at: float) -> list[Unanswered]:
        """The requests that a stray reply could answer. They stay guarded all the same: a second
        device on the address could have sent it."""
        return [
            entry
            for entry in self._entries
            if entry.ended < at < entry.until + MEMORY and could_answer(reply, entry.request)
        ]


def could_answer(reply: bytes, request: Request) -> bool:
    if reply[0] != request.unit:
        return False
    if reply[1] == request.function | 0x80:
        return True
    return reply[1] == request.function and len(reply) == request.reply_size


def _confusable(old: Request, new: Request, strict: bool) -> bool:
    if not old.is_read and not new.is_read:
        # The old write may yet be applied, and must not land after the new one.
        return True
    return old.function == new.function and (strict or old.reply_size == new.reply_size)
