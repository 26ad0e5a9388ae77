"""Judges the master's timing from the far end of the line."""

import math
from dataclasses import dataclass

from rtubus.sim.transmission import EPSILON
from rtubus.wire.timing import REST, Timing


@dataclass(frozen=True)
class LineStatistics:
    """What a line has seen. Times are seconds.

    Attributes:
        requests: Intact requests from the master, whether or not they reached a device.
        replies: Replies that devices have finished sending, damaged ones included.
        bad_requests: Runs of bytes from the master that were not a valid frame.
        early: Requests that began less than t3.5 after the last byte in either direction.
        unrested: Requests that began less than 20 ms after bytes that were not a valid frame.
        collisions: Times that two senders overlapped.
        excused: Requests left out of the three counts above because the host was running late.
        least_gap: The shortest silence before a request, or None before there is one.
        busy: How long the wire has carried bytes.
        last_request: When the latest request began, on the line's clock.
        mean_lateness: On a real port, how long after its time a frame's last byte was written.
        max_lateness: The furthest that the host has been behind with this line.
    """

    requests: int
    replies: int
    bad_requests: int
    early: int
    unrested: int
    collisions: int
    excused: int
    least_gap: float | None
    busy: float
    last_request: float | None
    mean_lateness: float
    max_lateness: float


class Monitor:
    """Keeps the counts. `quiet_from` and `damage_from` are never later than the truth, and a
    request is never stamped earlier than it came, so a gap is never measured too short."""

    def __init__(self, timing: Timing) -> None:
        self._t35 = timing.t35
        self.quiet_from = -math.inf
        self.damage_from = -math.inf
        self.requests = self.replies = self.bad_requests = self.collisions = 0
        self._early = self._unrested = self._excused = 0
        self._least_gap = math.inf
        self._busy = 0.0
        self._busy_until = -math.inf
        self._last_request: float | None = None
        self._frames_timed = 0
        self._total_lateness = self._max_lateness = 0.0
        self._grace = 0

    @property
    def behind(self) -> bool:
        """Whether the next request may be the answer to the host's own lateness."""
        return self._grace > 0

    def carried(self, start: float, end: float) -> None:
        if end > self._busy_until:
            self._busy += end - max(start, self._busy_until)
            self._busy_until = end

    def judge(self, now: float, *, interrupts: bool) -> float:
        """Count a request that begins now, and give the silence that devices heard before it.

        `interrupts` says that it cut off replies with which the host was late.
        """
        # Requests that piled up during a stall come in one read, and share one excuse.
        piled_up, self._last_request = now == self._last_request, now
        gap = max(0.0, now - self.quiet_from)
        early = gap < self._t35 - EPSILON
        unrested = now - self.damage_from < REST - EPSILON
        if self._grace:
            self._grace -= not piled_up
            if early or unrested or interrupts:
                self._excused += 1
                return math.inf
        self._early += early
        self._unrested += unrested
        if gap < self._least_gap:
            self._least_gap = gap
        return gap

    def ran_late(self, seconds: float) -> None:
        if seconds > self._max_lateness:
            self._max_lateness = seconds
        if seconds > REST / 2:
            # The master may have timed out, and may then take the old reply for the new one.
            self._grace = 3
        elif seconds > self._t35 / 2:
            self._grace = max(self._grace, 1)

    def ended_late(self, seconds: float) -> None:
        self._frames_timed += 1
        self._total_lateness += seconds

    def snapshot(self) -> LineStatistics:
        return LineStatistics(
            requests=self.requests,
            replies=self.replies,
            bad_requests=self.bad_requests,
            early=self._early,
            unrested=self._unrested,
            collisions=self.collisions,
            excused=self._excused,
            least_gap=None if self._least_gap == math.inf else self._least_gap,
            busy=self._busy,
            last_request=self._last_request,
            mean_lateness=self._total_lateness / max(1, self._frames_timed),
            max_lateness=self._max_lateness,
        )
