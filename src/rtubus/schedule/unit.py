"""All that the scheduler knows of one unit."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from rtubus.errors import Error, Refused
from rtubus.schedule.guard import Guard
from rtubus.schedule.health import Health
from rtubus.schedule.holes import Holes
from rtubus.schedule.meter import Histogram
from rtubus.schedule.planner import Ban, Frame, Need, Planner, Span
from rtubus.schedule.statistics import PollStatistics, UnitStatistics
from rtubus.wire.driver import Link
from rtubus.wire.messages import BROADCAST, WRITE_REGISTER, describe_exception

READ_FRAMING = 13
"""The bytes of a read and its reply that are not data."""
ASSUMED_LATENCY = 0.005
REPLAN_AT = 0.15
"""The share by which a frame's overhead must move before plans are made again."""


@dataclass(frozen=True, eq=False)
class Traits:
    """What a kind of device can do. The defaults suit one that we know nothing of."""

    max_read: int | None = None
    max_write: int = 123
    write_function: int = WRITE_REGISTER
    readable: Mapping[int, frozenset[int]] = field(default_factory=dict)
    window: float | None = None
    window_covers_reads: bool = False
    busy_codes: frozenset[int] = frozenset({6})
    unavailable_codes: frozenset[int] = frozenset({2})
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
    return Planner(overhead, limit, traits.readable, bans)


class Unit:
    def __init__(self, bus: str, number: int, link: Link, timeout: float | None) -> None:
        self.number = number
        self.is_broadcast = number == BROADCAST
        self.name = f"unit{number}"
        self.label = f"{bus}, " + ("broadcast" if number == BROADCAST else f"unit {number}")
        self.traits = UNKNOWN
        self.gap = self.unit_gap = self.pause = self.pause_after_write = 0.0
        self.trial: float | None = None
        self.forgotten = False
        self.health = Health(link.allowance, link.late_window, fixed=timeout)
        self.guard = Guard()
        self.holes = Holes()
        self.uncommitted = False
        self.version = 0
        """Goes up with each write that may have reached the device."""
        self.rescaled_at = -float("inf")
        self._recent: dict[tuple[int, Span], Sample] = {}
        self.requests = self.replies = self.retries = self.late_replies = 0
        self.errors: Counter[str] = Counter()
        self._timing = link.timing
        self._reads, self._writes = Histogram(), Histogram()
        self._latency = ASSUMED_LATENCY
        self._widest = UNKNOWN_MAX_READ
        self._overhead = 0
        self._replan()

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
        self._replan()

    def means_absent(self, error: Error) -> bool:
        """Whether a read's error says that the device does not have what was asked for."""
        return isinstance(error, Refused) and error.code in self.traits.unavailable_codes

    def measured(self, latency: float, *, is_read: bool) -> None:
        histogram = self._reads if is_read else self._writes
        histogram.add(latency, 3 * self._timing.character - 1e-6, self.traits.window)
        if is_read:
            self._latency += (latency - self._latency) / min(histogram.count, 16)
            if abs(self._frame_overhead() - self._overhead) > REPLAN_AT * self._overhead:
                self._replan()

    def duration(self, characters: int) -> float:
        """The expected line time of an exchange with so many bytes in it."""
        return self._timing.exchange(characters, 0, self._latency)

    def plan(
        self, needs: frozenset[Need], samples: Samples, now: float, *, insist: bool = False
    ) -> tuple[Frame, ...]:
        """The frames for `needs`. What the device is known to refuse gets its error in `samples`,
        unless it is time to look again or the caller will `insist`."""
        if self.holes.bans:
            self.holes.expire(now)
            self._follow_holes()
        frames, lost = self.planner.plan(needs)
        for need in lost:
            code, retest_at = self.holes.verdict(need)
            if insist or now >= retest_at:
                frames += (Frame.alone(need),)
            else:
                where = f"{self.label}: 0x{need.spans[0].start:04X}"
                samples[need] = Refused(f"{where}: {describe_exception(code)}", code)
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

    def read_well(self, frame: Frame) -> None:
        if self.holes.bans:
            self.holes.read_well(frame)
            self._follow_holes()
        if self.traits.max_read is None and frame.function >= 3 and frame.count > self._widest:
            self._widest = frame.count
            self._replan()

    def read_refused(self, frame: Frame, error: Error, now: float) -> bool:
        """Learn from a failed read. True if another plan might serve some of its needs."""
        if not isinstance(error, Refused):
            return False
        alone = len(frame.needs) == 1
        # Some devices answer a frame that is too long for them with exception 3.
        if error.code not in self.traits.unavailable_codes and (alone or error.code != 3):
            return False
        self.holes.refused(frame, error.code, now)
        self._follow_holes()
        return not alone or not frame.needs <= set(self.planner.plan(frame.needs).lost)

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
