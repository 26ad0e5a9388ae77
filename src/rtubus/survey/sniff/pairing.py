"""Decides which overheard request a reply answers.

A reply does not name its address. One that could answer two different requests is credited to
neither, and a request that we could not make out counts as one to any unit.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rtubus.schedule.guard import could_answer
from rtubus.schedule.meter import REFERENCE
from rtubus.survey.sniff.framing import Piece
from rtubus.wire.messages import BROADCAST, Request, overheard
from rtubus.wire.ports import SERIAL_ALLOWANCE

Result = Literal[
    "replied", "refused", "uncertain", "damaged", "unanswered", "broadcast",
    "late", "stray", "other", "noise",
]  # fmt: skip

GLITCH = 2
"""So few bytes are a transceiver switching, and not what is left of a frame."""
REQUEST_SIZE = 8
PROMPT = REFERENCE + SERIAL_ALLOWANCE
LONGEST_WAIT = 1.0
"""After this, a master that got no reply is taken to be idle and no longer waiting."""


class Exchange(NamedTuple):
    """How a request ended or, with no `asked`, something else that was heard.

    `request` is what the bytes in `answer` are credited to. For "uncertain" it is only the
    request that came last. `latency` is None unless it is known.
    """

    result: Result
    start: float
    end: float
    request: Request | None = None
    asked: Piece | None = None
    answer: Piece | None = None
    latency: float | None = None


class _Asked(NamedTuple):
    request: Request
    piece: Piece


@dataclass
class _Unit:
    owed: list[_Asked] = field(default_factory=list)
    """Earlier requests that may yet be answered."""
    wait: float | None = 0.0
    """How soon its last reply followed a request. None after a request that got none."""
    patience: float = math.inf
    """How long the master last waited for it in vain."""


class Pairer:
    """`now` is when listening began: what was asked before then is unknown too."""

    def __init__(self, late_window: float, now: float) -> None:
        self._late_window = late_window
        self._unknown_until = now + late_window
        self._units: defaultdict[int, _Unit] = defaultdict(_Unit)
        self._open: _Asked | None = None

    @property
    def deadline(self) -> float:
        """When `expire` has something to do."""
        if self._open is None:
            return math.inf
        return self._open.piece.end + max(LONGEST_WAIT, self._late_window)

    def expire(self, now: float) -> Iterator[Exchange]:
        if now >= self.deadline:
            yield from self._give_up(self.deadline)

    def take(self, piece: Piece) -> Iterator[Exchange]:
        yield from self.expire(piece.start)
        if piece.kind == "reply" or self._acknowledges(piece):
            yield self._reply(piece)
        elif piece.kind == "noise":
            yield self._noise(piece)
        else:
            yield from self._give_up(piece.start)
            request = overheard(piece.data)
            if request is None:
                yield Exchange("other", piece.start, piece.end, answer=piece)
            elif request.unit == BROADCAST:
                yield Exchange("broadcast", piece.start, piece.end, request, piece)
            else:
                self._open = _Asked(request, piece)

    def _acknowledges(self, piece: Piece) -> bool:
        """Whether a frame that repeats a write is its reply, rather than the master's next try."""
        if self._open is None or not self._open.request.mirrored:
            return False
        request, asked = self._open
        soon = piece.start - asked.end < 0.75 * self._units[request.unit].patience
        return piece.data == request.frame and soon

    def _give_up(self, now: float) -> Iterator[Exchange]:
        if self._open is not None:
            (request, asked), self._open = self._open, None
            unit = self._unit(request.unit, now)
            unit.owed.append(_Asked(request, asked))
            unit.wait, unit.patience = None, now - asked.end
            yield Exchange("unanswered", asked.start, now, request, asked)

    def _unit(self, number: int, now: float) -> _Unit:
        unit = self._units[number]
        unit.owed = [old for old in unit.owed if now <= old.piece.end + self._late_window]
        return unit

    def _noise(self, piece: Piece) -> Exchange:
        size = len(piece.data)
        if size <= GLITCH:
            return Exchange("noise", piece.start, piece.end, answer=piece)
        if self._open is None or size != self._open.request.reply_size or size == REQUEST_SIZE:
            self._unknown_until = piece.end + self._late_window
            whole = False
        else:
            others = (old for unit in self._units.values() for old in unit.owed)
            whole = all(piece.start > old.piece.end + self._late_window for old in others)
        if self._open is None:
            return Exchange("noise", piece.start, piece.end, answer=piece)
        (request, asked), self._open = self._open, None
        if not whole or piece.start < self._unknown_until:  # its own reply may be still to come
            self._unit(request.unit, piece.start).owed.append(_Asked(request, asked))
        return Exchange("damaged", asked.start, piece.end, request, asked, piece)

    def _reply(self, piece: Piece) -> Exchange:
        unit = self._unit(piece.data[0], piece.start)
        older = [old for old in unit.owed if _answers(piece.data, old.request)]
        unknown = piece.start < self._unknown_until
        if self._open is None or not _answers(piece.data, self._open.request):
            if len(older) != 1 or unknown:
                return Exchange("stray", piece.start, piece.end, answer=piece)
            unit.owed.remove(old := older[0])
            latency = _latency(old.piece, piece)
            return Exchange("late", piece.start, piece.end, old.request, None, piece, latency)

        (request, asked), self._open = self._open, None
        wait = piece.start - asked.end
        if (older or unknown) and not _in_step(unit, wait):
            unit.owed.append(_Asked(request, asked))
        unit.wait = wait
        if unknown or any(old.request.frame != request.frame for old in older):
            return Exchange("uncertain", asked.start, piece.end, request, asked, piece)
        result: Result = "replied" if piece.data[1] == request.function else "refused"
        latency = None if older else _latency(asked, piece)
        return Exchange(result, asked.start, piece.end, request, asked, piece, latency)


def _answers(reply: bytes, request: Request) -> bool:
    if not could_answer(reply, request):
        return False
    return request.is_read or reply[1] != request.function or reply[:6] == request.frame[:6]


def _in_step(unit: _Unit, wait: float) -> bool:
    """Whether a reply that could be an old one settles the newest request all the same.

    If it was old, the newest request is now the one that is owed, and so on without end. But a
    device that runs a request behind is slower than the master's timeout, so it cannot seem prompt,
    or steady well within that timeout, twice running.
    """
    if unit.wait is None:
        return False
    shorter, longer = sorted((wait, unit.wait))
    return longer <= PROMPT or (longer <= 1.25 * shorter and longer < 0.75 * unit.patience)


def _latency(asked: Piece, answer: Piece) -> float | None:
    return max(answer.start - asked.end, 0.0) if asked.timed and answer.timed else None
