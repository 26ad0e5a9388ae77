"""Whether a unit is there, how long to wait for it, and when to look for it again."""

from dataclasses import dataclass

from rtubus.wire.timing import REST

MISSES_TO_OFFLINE = 3
FIRST_TIMEOUT = 0.100
LEAST_TIMEOUT = 0.050
MARGIN = 4.0
"""The timeout is this many times the slowest recent reply."""
FORGETTING = 0.98
"""With each reply, so much is kept of the slowest one."""
LONGEST_PEAK = 2.0
FIRST_PROBE = 1.0
LAST_PROBE = 15.0


@dataclass(slots=True)
class Health:
    """`fixed` is a timeout that the user set. All timeouts here get the link's allowance added."""

    allowance: float
    late_window: float
    window: float | None = None
    fixed: float | None = None
    peak: float | None = None
    misses: int = 0
    doublings: int = 0
    heard: bool = False
    offline: bool = False
    probes: int = 0
    probe_at: float = 0.0

    def timeout(self, *, patient: bool = False) -> float:
        """How long to wait for a reply. The try that would take the unit offline waits as long as
        any reply may take, so that a slow device is learned and not buried."""
        floor = self.window or REST
        if self.fixed is not None:
            return max(self.fixed, self.window or 0.0) + self.allowance
        peak = self.peak or 0.0
        ceiling = max(self.late_window, 1.5 * peak, floor)
        if patient or (self.misses >= MISSES_TO_OFFLINE - 1 and not self.offline):
            wait = ceiling
        elif self.offline:
            known = self.window is not None or self.peak is not None
            wait = max(floor, 2 * peak) if known else FIRST_TIMEOUT
        else:
            usual = FIRST_TIMEOUT if self.peak is None else max(MARGIN * peak, LEAST_TIMEOUT)
            wait = max(usual, floor) * 2**self.doublings
        return min(wait, ceiling) + self.allowance

    def measured(self, latency: float) -> None:
        self.peak = min(max(latency, (self.peak or 0.0) * FORGETTING), LONGEST_PEAK)

    def waited_in_vain(self) -> None:
        """The timeout doubles until a reply shows the true latency. The reply to a retry does not,
        because it may be the late answer to the first try."""
        self.doublings = min(self.doublings + 1, 4)

    def answered(self) -> bool:
        """True if this brings the unit back."""
        returned = self.offline
        self.heard, self.offline, self.misses, self.probes = True, False, 0, 0
        return returned

    def missed(self) -> bool:
        """True if this takes the unit offline."""
        self.misses += 1
        gone = not self.offline and self.misses >= MISSES_TO_OFFLINE
        self.offline |= gone
        return gone

    def put_off_probe(self, now: float, at_least: float) -> None:
        back_off = FIRST_PROBE * 2 ** min(self.probes, 8)
        self.probe_at = now + min(max(back_off, at_least), LAST_PROBE)
        self.probes += 1
