"""Addresses that a device will not serve, found by halving the frames that failed.

A ban is firm if the device said that it lacks what was asked. After silence, or any other
exception, the cause may have been a bad moment: that ban is soon tested again, and lasts longer
each time that it is confirmed.
"""

import logging
import math
from dataclasses import dataclass, field

from rtubus.errors import Error, NoReply, Refused
from rtubus.schedule.planner import Ban, Frame, Need, Span

log = logging.getLogger("rtubus")

FIRM_RETESTS = (60.0, 120.0, 240.0, 480.0, 600.0)
SOFT_RETESTS = (0.0, 1.0, 3.0, 7.0, 15.0, 30.0)
"""The waits before a poll asks again for a banned point, after each failure in a row."""
LIFETIME = 900.0
"""After this long without a failure, a ban is forgotten."""
MAX_BANS = 512
SILENCES_TO_SUSPECT = 4
STRIKES_TO_LOG = 3
MOST_LOGGED = 4


class Ignored(NoReply):
    """The unit answers other requests, but not this one."""


class Absent(Refused):
    """The unit said "not ready" to this request alone, which is its way to say that it lacks it."""


@dataclass(slots=True)
class _Entry:
    error: Error
    firm: bool
    failed_at: float
    strikes: int
    origin: Span | None = None  # set while the ban is only a cut made to find the culprit
    halves: list[Span] = field(default_factory=list)  # of `origin`, yet to be read well
    lapses_at: float = math.inf

    def let_lapse(self) -> None:
        """Plans go round this ban, so no retest would ever lift it."""
        if not self.firm:
            self.lapses_at = self.failed_at + 4 ** min(self.strikes, 5)


@dataclass(slots=True)
class _Silence:
    frame: Frame
    replies: int  # that the unit had given when the frame first went unanswered
    count: int = 0
    at: float = 0.0


class Holes:
    def __init__(self) -> None:
        self.bans: frozenset[Ban] = frozenset()
        self.any = False
        """Whether anything is banned, was so lately, or has gone unanswered."""
        self._entries: dict[Ban, _Entry] = {}
        self._silences: dict[frozenset[Need], _Silence] = {}
        self._next_change = math.inf

    def silent(self, frame: Frame, replies: int, now: float) -> bool:
        """Count a try that got no reply, when the unit had given so many `replies` in all. True if
        the frame is suspected, and not the unit: it has answered others in between."""
        silence = self._silences.setdefault(frame.needs, _Silence(frame, replies))
        silence.count, silence.at = silence.count + 1, now
        if len(self._silences) > MAX_BANS:
            del self._silences[next(iter(self._silences))]
        self.any, self._next_change = True, min(self._next_change, now + LIFETIME)
        return (silence.count >= SILENCES_TO_SUSPECT and replies > silence.replies) or any(
            function == frame.function
            and isinstance(entry.error, Ignored)
            and (entry.origin.holds(frame.span) if entry.origin else frame.span.holds(span))
            for (function, span), entry in self._entries.items()
        )

    def answered_late(self, function: int, address: int, now: float) -> None:
        """The unit does not ignore the read that starts at `address`: it is only slow."""
        if self.any:
            self._silences = {
                needs: each
                for needs, each in self._silences.items()
                if (each.frame.function, each.frame.span.start) != (function, address)
            }
            self._entries = {
                ban: entry
                for ban, entry in self._entries.items()
                if not isinstance(entry.error, Ignored)
                or (ban[0], (entry.origin or ban[1]).start) != (function, address)
            }
            self._changed(now)

    def doubted(self, function: int) -> set[int]:
        """The addresses of requests that have gone unanswered, and not been answered since."""
        frames = (each.frame for each in self._silences.values())
        return {a for frame in frames if frame.function == function for a in range(*frame.span)}

    def failed(self, frame: Frame, error: Error, now: float, *, firm: bool) -> None:
        """Ban something in `frame`, so that no plan has that frame again."""
        widest = _widest(list(frame.placed.values()))
        whole = Span(widest[0].start, widest[-1].end) == frame.span
        if whole and len(widest) > 1:
            middle = len(widest) // 2
            low, high = widest[middle - 1].end, widest[middle].start
            cut = Span(min(low, high) - 1, max(low, high) + 1)
            entry = self._ban((frame.function, cut), error, now, firm)
            entry.origin = frame.span
            entry.halves = [Span(frame.span.start, low), Span(high, frame.span.end)]
        else:
            entry = self._ban((frame.function, frame.span), error, now, firm)
            if whole:
                self._drop_cuts_around(frame.function, frame.span)
                self._log(entry)
            else:  # it may be a neighbour that nobody asked for
                entry.let_lapse()
        self._changed(now)

    def went_round(self, frame: Frame, now: float) -> None:
        """What the failed `frame` was for can be had elsewhere."""
        self._entries[frame.function, frame.span].let_lapse()
        self._changed(now)

    def read_well(self, frame: Frame, now: float) -> None:
        self._silences.pop(frame.needs, None)
        self.any = bool(self._entries or self._silences)
        for ban, entry in list(self._entries.items()):
            if ban[0] != frame.function or ban not in self._entries:
                continue
            if frame.span.holds(ban[1]):
                del self._entries[ban]
                self._changed(now)
            elif entry.origin is not None:
                entry.halves = [half for half in entry.halves if not frame.span.holds(half)]
                if not entry.halves:  # the cut itself is the cure: a gap, or the frame's length
                    origin, entry.origin = entry.origin, None
                    entry.let_lapse()
                    self._drop_cuts_around(frame.function, origin)
                    self._changed(now)

    def expire(self, now: float) -> None:
        if now >= self._next_change:
            self._entries = {
                ban: entry
                for ban, entry in self._entries.items()
                if now < entry.failed_at + LIFETIME
            }
            silences = self._silences.items()
            self._silences = {key: each for key, each in silences if now < each.at + LIFETIME}
            self._changed(now)

    def verdict(self, need: Need) -> tuple[Error, float]:
        """For a need that no frame may cover: its error, and when to try it again."""
        entry = next(
            entry
            for ban, entry in self._entries.items()
            if ban[0] == need.function and need.spans[0].holds(ban[1]) and ban in self.bans
        )
        retests = FIRM_RETESTS if entry.firm else SOFT_RETESTS
        return entry.error, entry.failed_at + retests[min(entry.strikes, len(retests)) - 1]

    def _ban(self, ban: Ban, error: Error, now: float, firm: bool) -> _Entry:
        known = self._entries.pop(ban, None)
        strikes = known.strikes + 1 if known and known.firm == firm else 1
        entry = self._entries[ban] = _Entry(error, firm, now, strikes)
        if len(self._entries) > MAX_BANS:
            del self._entries[next(iter(self._entries))]
        return entry

    def _log(self, entry: _Entry) -> None:
        if entry.firm or entry.strikes != STRIKES_TO_LOG:
            return
        logged = sum(not e.firm and e.strikes >= STRIKES_TO_LOG for e in self._entries.values())
        if logged <= MOST_LOGGED:
            log.warning("%s. Polls ask for it apart from the rest, and less often", entry.error)

    def _drop_cuts_around(self, function: int, culprit: Span) -> None:
        self._entries = {
            ban: entry
            for ban, entry in self._entries.items()
            if ban[0] != function or entry.origin is None or not entry.origin.holds(culprit)
        }

    def _changed(self, now: float) -> None:
        entries = self._entries
        self.bans = frozenset(ban for ban, entry in entries.items() if entry.lapses_at > now)
        self.any = bool(entries or self._silences)
        times = (at for e in entries.values() for at in (e.lapses_at, e.failed_at + LIFETIME))
        self._next_change = min((at for at in times if at > now), default=now + LIFETIME)


def _widest(spans: list[Span]) -> list[Span]:
    """The spans that lie inside no other, in order."""
    kept: list[Span] = []
    for span in sorted(spans, key=lambda span: (span.start, -span.end)):
        if not kept or span.end > kept[-1].end:
            kept.append(span)
    return kept
