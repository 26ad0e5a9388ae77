"""Whether a unit is there, how long to wait for it, and when to look for it again.

A unit is in one of three states. It is well while its last try was answered, doubtful after a
miss, and offline once its silence is conclusive: three misses, with no late reply still to come.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from rtubus.wire.timing import REST

MISSES_TO_OFFLINE = 3
MOST_MISSES = 5
"""So many are conclusive even if every wait was cut short."""
FIRST_TIMEOUT = 0.100
LEAST_TIMEOUT = 0.050
MARGIN = 4.0
"""The timeout is this many times the slowest recent reply."""
FIRST_WINDOWS = 3.0
"""Before any unit of its kind has replied, it is this many times the documented window."""
HEADROOM = 1.5
"""No wait is longer than `late_window`, or than this many times the slowest recent reply."""
FORGETTING = 0.98
"""With each reply, so much is kept of the slowest one."""
LONGEST_PEAK = 4.0
FIRST_PROBE = 1.0
LAST_PROBE = 15.0


class Wait(NamedTuple):
    """The line is held for `timeout`. The wait goes on up to `patience` while no other work is due
    or, if it is `protected`, while no urgent call is."""

    timeout: float
    patience: float = 0.0
    protected: bool = False

    @property
    def cost(self) -> float:
        """For how long others' polls can be kept waiting."""
        return max(self.timeout, self.patience) if self.protected else self.timeout


@dataclass(slots=True)
class Peak:
    """The slowest of some recent replies."""

    latency: float | None = None

    def add(self, latency: float) -> None:
        kept = (self.latency or 0.0) * FORGETTING
        self.latency = kept if kept > latency else min(latency, LONGEST_PEAK)


@dataclass(slots=True)
class Health:
    """All timeouts here get the link's allowance added."""

    allowance: float
    late_window: float
    fixed: float | None = None  # a timeout that the user set
    gateway_wait: float = 0.0  # how long a gateway may take to give up on the unit
    window: float | None = None
    own: Peak = field(default_factory=Peak)
    kin: Peak = field(default_factory=Peak)  # of the line's units with the same profile
    guess: float = 0.0  # the most that a late reply can have taken, until one is timed for sure
    doublings: int = 0
    heard_at: float = -math.inf
    misses: int = 0
    since: float = 0.0  # when the first missed request had left; offline, the last
    conclusive: bool = False
    offline: bool = False
    probes: int = 0
    probe_at: float = 0.0

    @property
    def heard(self) -> bool:
        return self.heard_at > -math.inf

    @property
    def slowest(self) -> float:
        return max(self.own.latency or 0.0, self.guess)

    @property
    def longest(self) -> float:
        """As long as any reply of this unit is expected to take."""
        floor = self.window or REST
        return max(self.late_window, HEADROOM * self.slowest, floor) + self.allowance

    def timeout(self) -> float:
        """How long a try holds the line for a reply to begin."""
        if self.fixed is not None:
            return max(self.fixed, self.window or 0.0) + self.allowance
        if self.gateway_wait:
            return max(self.gateway_wait + self.allowance, self.longest)
        if self.conclusive and (self.window is not None or self.own.latency is not None):
            return self._probing()
        return self._doubled(0 if self.misses else self.doublings)

    def wait(self, *, one_chance: bool, disturbed: bool, outage: bool) -> Wait:
        """The wait for the next try. `one_chance` is for a request that cannot be repeated.

        A slow unit must be learned and not buried, but waiting for a dead one costs every other.
        So long waits give way to due work, unless the line was `disturbed` since the unit fell
        silent: on a busy line, a late reply shows as damage to other exchanges. During an
        `outage`, a unit that keeps its documented window is given no more than that.
        """
        timeout = self.timeout()
        if self.fixed is not None or self.gateway_wait:
            return Wait(timeout)
        if one_chance:
            return Wait(timeout, self.longest, True) if self.misses else Wait(self.longest)
        if outage and not self.misses and self.window and self.own.latency:
            return Wait(min(self._probing(), timeout), timeout)
        if not self.misses:
            first = 0.0 if self.own.latency is not None else FIRST_TIMEOUT + self.allowance
            return Wait(timeout, self.longest if self.guess else first)
        if self.offline:  # now and then, listen for a unit that came back slower
            patience = self.longest if self.probes % 4 == 0 else 0.0
            return Wait(timeout, patience, disturbed or self.probes % 32 == 0)
        if self.conclusive:
            return Wait(timeout)
        if self.misses == 1 and not self.guess:  # mostly a lost reply
            doubt = disturbed or not self.heard
            return Wait(timeout, self._doubled(self.doublings) if doubt else 0.0, disturbed)
        return Wait(timeout, self.longest, disturbed)

    def _probing(self) -> float:
        return min(max(self.window or REST, 2 * self.slowest) + self.allowance, self.longest)

    def _doubled(self, times: int) -> float:
        if self.own.latency is not None:
            usual = max(MARGIN * self.own.latency, LEAST_TIMEOUT)
        elif self.kin.latency is not None or self.window is not None:
            like = MARGIN * (self.kin.latency or 0.0) or FIRST_WINDOWS * (self.window or 0.0)
            usual = min(max(like, LEAST_TIMEOUT), FIRST_TIMEOUT)
        else:
            usual = FIRST_TIMEOUT
        wait = max(usual, self.window or REST) * (1 << times) + self.allowance
        return wait if wait <= self.late_window else min(wait, self.longest)

    def waited_in_vain(self) -> None:
        """The timeout doubles until a reply shows the true latency. The reply to a retry does not,
        because it may be the late answer to the first try."""
        self.doublings = min(self.doublings + 1, 4)

    def answered(self, now: float) -> bool:
        """True if this brings the unit back."""
        returned = self.offline
        self.heard_at, self.misses, self.probes = now, 0, 0
        self.conclusive = self.offline = False
        return returned

    def missed(self, asked: float, now: float, *, disturbed: bool) -> None:
        """Nothing came between `asked`, when the request had left, and `now`."""
        if not self.misses or self.offline:
            self.since = asked
        self.misses += 1
        if self.misses >= MISSES_TO_OFFLINE:
            listened = now - (asked if disturbed else self.since)
            self.conclusive |= (
                listened >= self.longest
                or self.misses >= MOST_MISSES
                or self.fixed is not None
                or self.gateway_wait > 0
            )

    def put_off_probe(self, now: float, at_least: float) -> None:
        back_off = min(FIRST_PROBE * 2 ** min(self.probes, 8), LAST_PROBE)
        self.probe_at = now + max(back_off, at_least)
        self.probes += 1
