"""All that the scheduler knows of one unit."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

from rtubus.errors import Error, Refused
from rtubus.schedule.guard import Guard
from rtubus.schedule.health import Health, Peak
from rtubus.schedule.holes import Absent, Holes, Ignored
from rtubus.schedule.meter import Histogram
from rtubus.schedule.planner import Ban, Frame, Need, Planner, Span
from rtubus.schedule.statistics import PollStatistics, UnitStatistics
from rtubus.wire.driver import Link
from rtubus.wire.messages import BROADCAST, WRITE_REGISTER

READ_FRAMING = 13
"""The bytes of a read and its reply that are not data."""
ASSUMED_LATENCY = 0.005
REPLAN_AT = 0.15
"""The share by which a frame's overhead must move before plans are made again."""
NOT_THE_ADDRESS = frozenset({5, 6, 10, 11})
"""Exceptions that say nothing about what was asked: "not now", and a gateway's own."""


@dataclass(frozen=True, eq=False)
class Traits:
    """What a kind of device can do. The defaults suit one that we know nothing of."""

    max_read: int | None = None
    min_read: int = 1
    max_write: int = 123
    write_function: int = WRITE_REGISTER
    readable: Mapping[int, frozenset[int]] = field(default_factory=dict)
    window: float | None = None
    window_covers_reads: bool = False
    busy_codes: frozenset[int] = frozenset({6})
    unavailable_codes: frozenset[int] = frozenset({2})
    absent_when_busy: frozenset[int] = frozenset()
    """The addresses at which a busy code can also mean that the device lacks them."""
    rest_after_exception: bool = False
    commit_address: int | None = None
    needs_commit: Callable[[int], bool] = lambda address: False
    rescales: frozenset[int] = frozenset()
    """The holding registers on which the meaning of others depends."""
    obeys_broadcasts: bool = True


UNKNOWN = Traits()
UNKNOWN_MAX_READ = 16
"""How far reads are merged for an unknown device, until it has answered a longer one."""


RECENT_FRAMES = 64


class Sample(NamedTuple):
    """The values of one frame, and when its reply began. A late reply can answer a retry, so the
    device may have given them at any time since the frame was first `asked`."""

    frame: Frame
    values: tuple[int, ...]
    time: float
    asked: float

    def of(self, need: Need) -> tuple[int, ...]:
        span, start = self.frame.placed[need], self.frame.span.start
        return self.values[span.start - start : span.end - start]


Samples = dict[Need, Sample | Error]


@lru_cache(maxsize=256)
def _planner(traits: Traits, overhead: int, limit: int, bans: frozenset[Ban]) -> Planner:
    return Planner(overhead, limit, traits.readable, bans, traits.min_read)


class Unit:
    def __init__(
        self,
        bus: str,
        number: int,
        link: Link,
        timeout: float | None,
        kin: Mapping[Traits, Peak] | None = None,
    ) -> None:
        """`kin` gives, for any traits, the slowest reply of the line's units that have them."""
        self.number, self._kin, self._timing = (
            number,
            defaultdict(Peak) if kin is None else kin,
            link.timing,
        )
        self.is_broadcast = number == BROADCAST and link.framing == "rtu"
        self.label = f"{bus}, " + ("broadcast" if self.is_broadcast else f"unit {number}")
        self.health = Health(link.allowance, link.late_window, fixed=timeout)
        self.guard = Guard(numbered=link.framing == "tcp")
        self.trial: float | None = None
        """Set to a timeout while the unit is only being looked for, as by a scan."""
        self.polled: list[frozenset[Need]] = []
        self.uncommitted = False
        self.version = 0
        """Goes up with each write that may have reached the device."""
        self.rescaled_at = self.written_at = self.ready_at = self.doubled_until = -math.inf
        self.listen = 0.0
        self.ticket, self.order = 0, number  # it waits in a heap while it rests
        self.forget()
        self.forgotten = False

    def forget(self) -> None:
        """Drop all that was declared or learned, but not what the device may yet answer or need."""
        old = self.health
        self.health = Health(old.allowance, old.late_window, old.fixed, old.gateway_wait)
        self.name = f"unit{self.number}"
        self.holes = Holes()
        self.last_good: Frame | None = None
        self.advice = ""
        """What to do about its last silence."""
        self.known_slow = self.starved = False  # each is logged once
        self.requests = self.replies = self.retries = self.late_replies = 0
        self.errors: Counter[str] = Counter()
        self._recent: dict[tuple[int, Span], Sample] = {}
        self._reads, self._writes = Histogram(), Histogram()
        self._latency = ASSUMED_LATENCY
        self.usual = Peak()
        """The slowest of its recent replies, of those whose request was not in doubt."""
        self._widest = UNKNOWN_MAX_READ
        self.declare(UNKNOWN)
        self.forgotten = True

    def declare(
        self,
        traits: Traits,
        gap: float = 0.0,
        unit_gap: float = 0.0,
        pause: float = 0.0,
        pause_after_write: float = 0.0,
    ) -> None:
        self.pause, self.pause_after_write, self.forgotten = pause, pause_after_write, False
        self.traits, self.gap, self.unit_gap = traits, gap, unit_gap
        self.health.window = traits.window
        self.health.kin = Peak() if traits is UNKNOWN else self._kin[traits]
        self._replan()

    def rest(self, ended: float, *, wrote: bool) -> None:
        """An exchange has ended: begin the pause that the device needs."""
        pause = max(self.pause, self.pause_after_write) if wrote else self.pause
        self.ready_at = max(self.ready_at, ended + pause if pause else -math.inf)
        if wrote:
            self.written_at = ended

    def listened(self, seconds: float, now: float, *, doubled: bool) -> None:
        """Reads go on listening for a second reply for as long as there are some."""
        if doubled:
            self.listen = max(self.listen, seconds)
        elif now >= self.doubled_until:
            self.listen = 0.0

    def means_absent(self, error: Error) -> bool:
        """Whether a read's error says that the device does not have what was asked for."""
        unavailable = isinstance(error, Refused) and error.code in self.traits.unavailable_codes
        return unavailable or isinstance(error, Absent)

    def measured(self, latency: float, *, is_read: bool) -> None:
        histogram = self._reads if is_read else self._writes
        histogram.add(latency, 3 * self._timing.character - 1e-6, self.traits.window)
        self.usual.add(latency)
        count = histogram.count
        if count <= 16:
            self.health.kin.add(latency)
        if is_read:
            self._latency += (latency - self._latency) / (count if count < 16 else 16)
            due = count < 16 or count % 8 == 0
            if due and abs(self._frame_overhead() - self._overhead) > REPLAN_AT * self._overhead:
                self._replan()

    def duration(self, characters: int) -> float:
        """The expected line time of an exchange with so many bytes in it."""
        return characters * self._timing.character + self._latency + self._timing.t35

    def plan(
        self, needs: frozenset[Need], samples: Samples, now: float, *, insist: bool = False
    ) -> tuple[Frame, ...]:
        """The frames for `needs`. What the device is known not to serve gets its error in
        `samples`, unless it is time to look again or the caller will `insist`."""
        if self.holes.any:
            self.holes.expire(now)
        self._follow_holes()
        frames, lost = self.planner.plan(needs)
        # Silence holds back the unit's next look-alike read, and with it the whole round.
        may_meet_silence = now >= self.guard.until
        for need in lost:
            error, retest_at = self.holes.verdict(need)
            due = now >= retest_at
            if due and isinstance(error, Ignored):
                due, may_meet_silence = may_meet_silence, False
            if insist or due:
                frames = tuple(sorted((*frames, self.planner.alone(need)), key=lambda f: f.phase))
            else:
                samples[need] = error
        return frames

    def wrote(self, span: Span, now: float, *, registers: bool) -> None:
        """A write may have reached the device, and may have changed anything in it."""
        self.version += 1
        self._recent.clear()
        if registers:
            self.uncommitted |= any(map(self.traits.needs_commit, range(*span)))
            if not self.traits.rescales.isdisjoint(range(*span)):
                self.rescaled_at = now

    def remember(self, sample: Sample) -> None:
        key = sample.frame.function, sample.frame.span
        if self._recent.pop(key, None) is None and len(self._recent) >= RECENT_FRAMES:
            del self._recent[next(iter(self._recent))]
        self._recent[key] = sample

    def recall(self, function: int, span: Span, since: float) -> tuple[int, ...] | None:
        """The values of `span` from one frame that is newer than `since` and than any write."""
        for (read_with, read), sample in reversed(self._recent.items()):
            if sample.time < since:
                break
            if read_with == function and read.holds(span):
                return sample.values[span.start - read.start : span.end - read.start]
        return None

    def read_well(self, frame: Frame, now: float) -> None:
        if frame is self.last_good and not self.holes.any:
            return
        self.last_good = frame
        if self.holes.any:
            self.holes.read_well(frame, now)
            self._follow_holes()
        if self.traits.max_read is None and frame.function >= 3 and frame.count > self._widest:
            self._widest = frame.count
            self._replan()

    def read_refused(self, frame: Frame, error: Error, now: float) -> bool:
        """Learn from a failed read. True if another plan might serve some of its needs."""
        firm, refused = self.means_absent(error), isinstance(error, Refused)
        if isinstance(error, Refused) and not firm:
            if error.code in NOT_THE_ADDRESS or error.code in self.traits.busy_codes:
                return False
            # Some devices answer a frame that is too long for them with exception 3.
            firm = error.code == 3 and len(frame.needs) > 1
        elif not refused and not isinstance(error, Ignored):
            return False
        span, *others = set(frame.placed.values())
        alone = not others and (frame.span == span or frame.count <= self.traits.min_read)
        if alone:
            frame = replace(frame, span=span)
        self.holes.failed(frame, error, now, firm=firm)
        self._follow_holes()
        if not alone:
            return True
        if frame.needs <= set(self.planner.plan(frame.needs).lost):
            return False
        self.holes.went_round(frame, now)
        return (firm or not refused) and not frame.once

    def statistics(self, polls: tuple[PollStatistics, ...], *, connected: bool) -> UnitStatistics:
        health, stated = self.health, self.traits.window is not None
        offline = health.offline or not connected
        return UnitStatistics(
            unit=self.number,
            name=self.name,
            state="offline" if offline else "online" if health.heard else "unknown",
            requests=self.requests,
            replies=self.replies,
            retries=self.retries,
            late_replies=self.late_replies,
            errors=dict(self.errors),
            timeout=health.timeout(),
            window=self.traits.window,
            reads=self._reads.statistics(late_is_breach=stated and self.traits.window_covers_reads),
            writes=self._writes.statistics(late_is_breach=stated),
            polls=polls,
        )

    def _frame_overhead(self) -> float:
        pause = self._latency + max(self._timing.t35, self.gap)
        return READ_FRAMING + pause / self._timing.character

    def _follow_holes(self) -> None:
        if self.holes.bans is not self._bans:
            self._replan()

    def _replan(self) -> None:
        self._overhead = round(self._frame_overhead())
        self._bans = self.holes.bans
        limit = self.traits.max_read or self._widest
        self.planner = _planner(self.traits, self._overhead, limit, self._bans)
