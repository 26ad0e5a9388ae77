"""What a unit that has fallen silent may still answer.

It is most likely dead, or was. But it may be slower than anyone expected and queue its requests,
and on a busy line most of its replies then die in collisions. So nothing is concluded from not
hearing them: each request counts until a reply is heard for it, until the slowest device would have
answered it, or until the unit shows that it answers at once.
"""

import math

from rtubus.schedule.health import HEADROOM, LONGEST_PEAK
from rtubus.wire.messages import Request

MEMORY = 3.0
"""How long after its window an unanswered request still explains a stray reply."""
DEEPEST = 12
"""No device is thought to queue more requests."""


class Arrears:
    def __init__(self) -> None:
        self.until = -math.inf
        """By then, every request has had its reply."""
        self.paced = False
        """Whether `until` rests on the unit's measured pace, so that asking would show no more."""
        self.replies = 0
        self._reads: set[Request] = set()
        self._count = 0
        self._began = self._asked = -math.inf

    def reads(self, at: float) -> set[Request]:
        """The reads that a reply at this time could answer."""
        return self._reads if at < self.until else set()

    def open(self, unanswered: list[tuple[Request, float]], now: float) -> None:
        """The unit has not answered these requests, each with the time when it had left."""
        if unanswered and now >= self.until:
            self._reads, self._count, self._began = set(), 0, unanswered[0][1]
            self.paced, self.replies = False, 0
            for request, ended in unanswered:
                self.asked(request, ended)

    def asked(self, request: Request, ended: float) -> None:
        if request.is_read:
            self._reads.add(request)
        self._count, self._asked = min(self._count + 1, DEEPEST), ended
        self.until = min(max(self.until, ended) + LONGEST_PEAK, ended + self._count * LONGEST_PEAK)

    def replied(self, at: float, *, promptly: bool = False) -> None:
        """A reply took no longer than the time since the one before. Unless it came `promptly`,
        the delay may be a network's, in which all the replies are under way together."""
        each = min(HEADROOM * (at - self._began), LONGEST_PEAK)
        self._count, self._began, self.replies = self._count - 1, at, self.replies + 1
        under_way = self._asked + MEMORY if self._count and not promptly else at
        self.until = max(at + self._count * each, under_way)

    def clear(self) -> None:
        self.until = -math.inf
