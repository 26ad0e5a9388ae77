"""Addresses that a device turned out to refuse, found by halving the frames that it refused."""

import math
from dataclasses import dataclass

from rtubus.schedule.planner import Ban, Frame, Need, Span

FIRST_RETEST = 60.0
LAST_RETEST = 600.0
LIFETIME = 900.0
"""After this long without a refusal, a ban is forgotten."""
MAX_BANS = 512


@dataclass(slots=True)
class _Entry:
    code: int
    refused_at: float
    halves: list[Span]  # of the refused frame, which have yet to be read well
    origin: Span | None = None  # set while the ban is only a cut made to find the culprit
    retest: float = FIRST_RETEST


class Holes:
    def __init__(self) -> None:
        self.bans: frozenset[Ban] = frozenset()
        self._entries: dict[Ban, _Entry] = {}
        self._next_expiry = math.inf

    def refused(self, frame: Frame, code: int, now: float) -> None:
        """Ban something in `frame`, so that no plan has that frame again."""
        widest = _widest(list(frame.placed.values()))
        if len(widest) == 1 and widest[0] == frame.span:
            ban = frame.function, frame.span
            known = self._entries.pop(ban, None)
            retest = min(2 * known.retest, LAST_RETEST) if known else FIRST_RETEST
            self._entries[ban] = _Entry(code, now, [], retest=retest)
            self._drop_cuts_around(frame.function, frame.span)
        elif len(widest) == 1:
            self._entries[frame.function, frame.span] = _Entry(code, now, [])
        else:
            middle = len(widest) // 2
            low, high = widest[middle - 1].end, widest[middle].start
            cut = Span(min(low, high) - 1, max(low, high) + 1)
            halves = [Span(widest[0].start, low), Span(high, widest[-1].end)]
            self._entries[frame.function, cut] = _Entry(code, now, halves, frame.span)
        if len(self._entries) > MAX_BANS:
            del self._entries[next(iter(self._entries))]
        self._changed()

    def read_well(self, frame: Frame) -> None:
        for ban, entry in list(self._entries.items()):
            if ban[0] != frame.function or ban not in self._entries:
                continue
            if frame.span.holds(ban[1]):
                del self._entries[ban]
                self._changed()
            elif entry.origin is not None:
                entry.halves = [half for half in entry.halves if not frame.span.holds(half)]
                if not entry.halves:  # the cut itself is the cure: a gap, or the frame's length
                    origin, entry.origin = entry.origin, None
                    self._drop_cuts_around(frame.function, origin)
                    self._changed()

    def expire(self, now: float) -> None:
        if now >= self._next_expiry:
            self._entries = {
                ban: entry
                for ban, entry in self._entries.items()
                if now < entry.refused_at + LIFETIME
            }
            self._changed()

    def verdict(self, need: Need) -> tuple[int, float]:
        """For a need that no frame may cover: the exception code, and when to try it again."""
        entry = next(
            entry
            for (function, span), entry in self._entries.items()
            if function == need.function and need.spans[0].holds(span)
        )
        return entry.code, entry.refused_at + entry.retest

    def _drop_cuts_around(self, function: int, culprit: Span) -> None:
        self._entries = {
            ban: entry
            for ban, entry in self._entries.items()
            if ban[0] != function or entry.origin is None or not entry.origin.holds(culprit)
        }

    def _changed(self) -> None:
        self.bans = frozenset(self._entries)
        oldest = min((entry.refused_at for entry in self._entries.values()), default=math.inf)
        self._next_expiry = oldest + LIFETIME


def _widest(spans: list[Span]) -> list[Span]:
    """The spans that lie inside no other, in order."""
    kept: list[Span] = []
    for span in sorted(spans, key=lambda span: (span.start, -span.end)):
        if not kept or span.end > kept[-1].end:
            kept.append(span)
    return kept
