"""The read planner: the cheapest set of frames, in wire time, that covers what is wanted."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

from rtubus.wire.messages import MAX_COUNT, READ_HOLDING, data_size

# How many partial plans are kept for each need. Only aliases make for more than one, so plans are
# exact for any number of needs with one address, and for up to nine however they are aliased.
BEAM = 256
CACHED_PLANS = 2048


class Span(NamedTuple):
    """Addresses from `start` up to, but without, `end`."""

    start: int
    end: int

    def holds(self, other: "Span") -> bool:
        return self.start <= other.start and other.end <= self.end

    def overlaps(self, other: "Span") -> bool:
        return self.start < other.end and other.start < self.end


Ban = tuple[int, Span]
"""A read function, and a span that no frame of it may hold whole."""


@dataclass(frozen=True, slots=True, eq=False)
class Need:
    """Registers that must arrive in one frame. Any one of `spans` will do: they are aliases.

    If the device refuses them all, the needs in `fallback` are read in its place. The frames of a
    plan go in the order of `phase`, and no frame mixes two. Reading a need that is `once` changes
    the device, so it gets a frame to itself, which is never repeated, shared or cached.
    """

    function: int
    spans: tuple[Span, ...]
    fallback: tuple["Need", ...] = ()
    phase: int = 0
    once: bool = False


@lru_cache(maxsize=16384)
def plain_need(function: int, address: int, count: int) -> Need:
    """Equal reads share one need, and so share their frames and plans."""
    return Need(function, (Span(address, address + count),))


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """One read, and the span at which it covers each of its needs."""

    function: int
    span: Span
    placed: Mapping[Need, Span]
    needs: frozenset[Need]
    once: bool = False

    @property
    def count(self) -> int:
        return self.span.end - self.span.start

    @property
    def phase(self) -> int:
        return next(iter(self.needs)).phase

    @classmethod
    def alone(cls, need: Need) -> "Frame":
        span = need.spans[0]
        return cls(need.function, span, {need: span}, frozenset((need,)), need.once)


class Plan(NamedTuple):
    """`lost` are the needs that no allowed frame covers."""

    frames: tuple[Frame, ...]
    lost: tuple[Need, ...]


class _Partial(NamedTuple):
    cost: float
    span: Span | None
    before: "_Partial | None"


@dataclass(frozen=True, eq=False)
class Planner:
    """Plans for one kind of device at one latency.

    `overhead` is what a frame costs beyond its data, in characters. A frame holds at most `limit`
    registers, unless a single need is wider, and reads unwanted addresses only if `readable`. One
    of fewer than `least` registers is lengthened with those.
    """

    overhead: float
    limit: int
    readable: Mapping[int, frozenset[int]] = field(default_factory=dict)
    bans: frozenset[Ban] = frozenset()
    least: int = 1
    _plans: dict[frozenset[Need], Plan] = field(default_factory=dict, repr=False)

    def cost(self, function: int, count: int) -> float:
        return self.overhead + data_size(function, count)

    def plan(self, needs: frozenset[Need]) -> Plan:
        plan = self._plans.get(needs)
        if plan is None:
            if len(self._plans) >= CACHED_PLANS:
                self._plans.clear()
            plan = self._plans[needs] = self._solve(needs)
        return plan

    def one_frame(self, needs: frozenset[Need]) -> Frame | None:
        """The frame for all of `needs`, if one frame is the cheapest way to read them."""
        frames, lost = self.plan(needs)
        if len(frames) == 1 and not lost and needs <= frames[0].needs:
            return frames[0]
        return None

    def alone(self, need: Need) -> Frame:
        """The frame for one need, whatever is banned."""
        return replace(self, bans=frozenset())._filled(Frame.alone(need))

    def longer(self, frame: Frame) -> Iterator[Frame]:
        """The frame with one more of its readable neighbours each time, as far as is allowed."""
        function, (start, end) = frame.function, frame.span
        readable = self.readable.get(function, frozenset())
        while end - start < self._most(function):
            if end in readable and not self._banned(function, Span(start, end + 1)):
                end += 1
            elif start - 1 in readable and not self._banned(function, Span(start - 1, end)):
                start -= 1
            else:
                return
            yield replace(frame, span=Span(start, end))

    def _filled(self, frame: Frame) -> Frame:
        if frame.count >= self.least or frame.function < READ_HOLDING:
            return frame
        return next((each for each in self.longer(frame) if each.count >= self.least), frame)

    def _most(self, function: int) -> int:
        return min(self.limit if function >= READ_HOLDING else 16 * self.limit, MAX_COUNT[function])

    def _solve(self, needs: frozenset[Need]) -> Plan:
        options: dict[tuple[int, int], dict[Need, list[Span]]] = {}
        frames: list[Frame] = []
        lost: dict[Need, None] = {}
        todo = sorted(needs, key=lambda need: (need.function, need.spans))
        for need in todo:
            spans = [span for span in need.spans if not self._banned(need.function, span)]
            if spans and need.once:
                frames.append(Frame.alone(need))
            elif spans:
                options.setdefault((need.phase, need.function), {})[need] = spans
            elif need.fallback:
                todo.extend(need.fallback)
            else:
                lost[need] = None
        for (_, function), wanted in options.items():
            frames += self._cover(function, wanted)
        frames.sort(key=lambda frame: frame.phase)
        return Plan(tuple(map(self._filled, frames)), tuple(lost))

    def _banned(self, function: int, span: Span) -> bool:
        return any(function == banned and span.holds(hole) for banned, hole in self.bans)

    def _cover(self, function: int, wanted: dict[Need, list[Span]]) -> list[Frame]:
        """Dynamic programming over the set of needs still to read, kept as a bit mask. Each step
        adds a frame that covers the first of them."""
        needs = sorted(wanted, key=lambda need: min(wanted[need]))
        spans = sorted(
            ((span, 1 << index) for index, need in enumerate(needs) for span in wanted[need]),
            key=lambda item: item[0].end,
        )
        reach = self._reach(function, [span for span, _ in spans])
        max_frame = max(end - start for start, end in reach.items())
        levels: list[dict[int, _Partial]] = [{} for _ in range(len(needs) + 1)]
        levels[0][(1 << len(needs)) - 1] = _Partial(0.0, None, None)
        for level, need in zip(levels, needs, strict=False):
            states = list(level.items())
            if len(states) > BEAM:
                states.sort(key=lambda s: s[1].cost + s[0].bit_count() * self.overhead / 2)
            for left, partial in states[:BEAM]:
                for span, covered in _frames_over(wanted[need], spans, left, reach, max_frame):
                    rest = left & ~covered
                    cost = partial.cost + self.cost(function, span.end - span.start)
                    following = levels[(rest & -rest).bit_length() - 1]
                    if rest not in following or cost < following[rest].cost:
                        following[rest] = _Partial(cost, span, partial)

        frames = []
        step: _Partial | None = levels[-1][0]
        while step is not None and (span_read := step.span) is not None:
            placed = {
                need: span for need in needs for span in wanted[need][::-1] if span_read.holds(span)
            }
            needs = [need for need in needs if need not in placed]
            if placed:
                frames.append(Frame(function, span_read, placed, frozenset(placed)))
            step = step.before
        return frames[::-1]

    def _reach(self, function: int, spans: list[Span]) -> dict[int, int]:
        """For each address at which a frame might start, the furthest end that it may have."""
        limit = self._most(function)
        readable = self.readable.get(function, frozenset())
        asked = {address for span in spans for address in range(*span)}
        holes = [hole for banned, hole in self.bans if banned == function]
        reach: dict[int, int] = {}
        run_end = 0
        for start, end in sorted(spans):
            run_end = max(run_end, end)
            while run_end < start + limit and (run_end in asked or run_end in readable):
                run_end += 1
            stops = [hole.end - 1 for hole in holes if hole.start >= start]
            reach[start] = max(end, min(run_end, start + limit, *stops))
        return reach


def _frames_over(
    targets: list[Span],
    spans: list[tuple[Span, int]],
    left: int,
    reach: dict[int, int],
    max_frame: int,
) -> Iterator[tuple[Span, int]]:
    """Every frame that holds one of `targets`, the spans of the first need in `left`, and that
    begins and ends on a need in `left`, with the needs it covers. `spans` are sorted by end."""
    for target in targets:
        first = bisect_left(spans, target.end - max_frame, key=lambda item: item[0].end)
        last = bisect_right(spans, target.start + max_frame, key=lambda item: item[0].end)
        near = [item for item in spans[first:last] if item[1] & left]
        starts = {span.start for span, _ in near if span.start <= target.start}
        for start in sorted(start for start in starts if reach[start] >= target.end):
            covered, reached = 0, False
            for span, bit in near:
                if span.end > reach[start]:
                    break
                if span.start >= start:
                    covered |= bit
                    reached = reached or (span == target and bit == left & -left)
                    if reached:
                        yield Span(start, span.end), covered
