"""Judges the other master's silences, but only beyond what the timestamps can be wrong by.

A byte is never read before it has ended. So a request never seems to start too soon, but the frame
before it may seem to end too late, by as long as the adapter holds bytes back.
"""

import math
from collections import Counter
from typing import NamedTuple

from rtubus.survey.adapter import IDLE_CHARACTERS
from rtubus.survey.sniff.framing import Piece
from rtubus.wire.timing import REST, Timing

TOLERANCE = 0.0005
"""By how much a silence must fall short, or by one character if that is more, to be counted."""
HELD = 0.002
COARSE = 0.2
"""Timing is coarse if this share of frames came `HELD` late or more."""
STEP = 50e-6
"""Gaps are kept to this precision, rounded up."""


class Verdict(NamedTuple):
    """See `Overheard`."""

    judged: int
    early: int
    unrested: int
    coarse: bool


class _Gap(NamedTuple):
    steps: int
    sharp: bool
    after_damage: bool


class Silences:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._gaps: Counter[_Gap] = Counter()
        self._frames = self._held = 0
        self._longest_hold = IDLE_CHARACTERS * timing.character

    def hear(self, frame: Piece) -> None:
        self._frames += 1
        self._held += not frame.timed or frame.lag > HELD + self._timing.character
        self._longest_hold = max(self._longest_hold, frame.lag)

    def add(self, last: Piece, request: Piece) -> None:
        if last.timed and request.timed:
            seen = request.start - last.end + max(TOLERANCE, self._timing.character)
            kept = min(max(seen, 0.0), max(REST, self._timing.t35) + STEP)
            self._gaps[_Gap(math.ceil(kept / STEP), last.sharp, last.kind == "noise")] += 1

    def verdict(self) -> Verdict:
        """A gap that may or may not have been long enough is not judged."""
        if self._held > COARSE * self._frames:
            return Verdict(0, 0, 0, coarse=True)
        judged = early = unrested = 0
        for gap, count in self._gaps.items():
            seen = gap.steps * STEP
            most = seen if gap.sharp else seen + self._longest_hold
            is_early, is_unrested = most < self._timing.t35, gap.after_damage and most < REST
            judged += count * (is_early or is_unrested or seen >= self._timing.t35)
            early += count * is_early
            unrested += count * is_unrested
        return Verdict(judged, early, unrested, coarse=False)
