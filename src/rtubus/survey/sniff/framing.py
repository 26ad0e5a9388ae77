"""Cuts the bytes of a line that others drive into requests, replies and noise."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from rtubus.wire.frames import INCOMPLETE, MAX_FRAME, crc, parse_reply, parse_request
from rtubus.wire.messages import MAX_COUNT, WRITE_COILS, WRITE_REGISTERS, data_size

Kind = Literal["request", "reply", "other", "noise"]

SHORTEST_FRAME = 4


class Piece(NamedTuple):
    """A frame, or a run of noise. "other" is an intact frame of a function that we do not know.

    The acknowledgement of function 5 or 6 equals its request, and is given as a request.
    `timed` says that a read of the port ended within it, without which its times are a guess.
    `sharp` says that one ended before its last byte, while bytes still flowed. An adapter has then
    had no time to hold that read back, so its times are right to a character.
    `lag` is how long after its end its last byte reached us.
    """

    kind: Kind
    data: bytes
    start: float
    end: float
    timed: bool
    sharp: bool
    lag: float


class _Stamp(NamedTuple):
    """When a byte was read, and how many came after it in the same read."""

    read_at: float
    followed_by: int


class Framer:
    """A frame ends by its length and CRC. Where there is none, one byte at a time is given up."""

    def __init__(self, character: float) -> None:
        self._character = character
        self._data = b""
        self._stamps: list[_Stamp] = []
        self._skipped = 0

    @property
    def waiting(self) -> bool:
        return bool(self._data)

    def feed(self, data: bytes, now: float) -> list[Piece]:
        self._data += data
        self._stamps += [_Stamp(now, left) for left in reversed(range(len(data)))]
        return list(self._cut(final=False))

    def flush(self) -> list[Piece]:
        """The line has fallen silent, so whatever is unfinished stays so."""
        return list(self._cut(final=True))

    def _cut(self, *, final: bool) -> Iterator[Piece]:
        while self._skipped < len(self._data):
            found = _recognise(self._data[self._skipped : self._skipped + MAX_FRAME], final)
            if found is None:
                return
            kind, size = found
            if kind == "noise":
                self._skipped += 1
            if kind != "noise" or self._skipped >= 2 * MAX_FRAME:
                yield from self._take_skipped()
            if kind != "noise":
                yield self._take(kind, size)
        if final:
            yield from self._take_skipped()

    def _take_skipped(self) -> Iterator[Piece]:
        run, self._skipped = self._data[: self._skipped], 0
        if sizes := _intact_sizes(run):
            yield from (self._take("other", size) for size in sizes)
        elif run:
            yield self._take("noise", len(run))

    def _take(self, kind: Kind, size: int) -> Piece:
        data, self._data = self._data[:size], self._data[size:]
        stamps, self._stamps = self._stamps[:size], self._stamps[size:]
        # A byte is never read before it has ended, so the earliest of these is the best.
        ends = [stamp.read_at - stamp.followed_by * self._character for stamp in stamps]
        start = min(end - (index + 1) * self._character for index, end in enumerate(ends))
        # Noise need not come back to back, as a frame's bytes do.
        end = ends[-1] if kind == "noise" else start + size * self._character
        timed = any(stamp.followed_by == 0 for stamp in stamps)
        sharp = kind != "noise" and any(stamp.followed_by == 0 for stamp in stamps[:-1])
        return Piece(kind, data, start, end, timed, sharp, stamps[-1].read_at - end)


def _recognise(data: bytes, final: bool) -> tuple[Kind, int] | None:
    """What starts `data`, and its length. None if that depends on bytes still to come.

    A frame followed by 0x00 also has a good CRC, so some bytes can be read both ways: one request
    in 256 to 0x02xx starts with an intact reply. A request wins, since it carries no reading.
    """
    request, reply = parse_request(data), parse_reply(data)
    if _could_be_sensible_request(data):
        if request > 0:
            return "request", request
        if request == INCOMPLETE and not final:
            return None
    if reply > 0:
        return "reply", reply
    if reply == INCOMPLETE and not final:
        return None
    return ("request", request) if request > 0 else ("noise", 1)


def _could_be_sensible_request(data: bytes) -> bool:
    if len(data) < 7 or MAX_COUNT.get(function := data[1], 1) == 1:
        return True
    count = int.from_bytes(data[4:6])
    if function in (WRITE_COILS, WRITE_REGISTERS) and data[6] != data_size(function, count):
        return False
    return 1 <= count <= MAX_COUNT[function]


def _intact_sizes(run: bytes) -> list[int]:
    """The lengths of the frames that make up all of `run`, if frames do."""
    sizes = []
    while run:
        ends = range(SHORTEST_FRAME, min(len(run), MAX_FRAME) + 1)
        if not (size := next((end for end in ends if crc(run[:end]) == 0), 0)):
            return []
        size += run[size : size + 1] == b"\0"  # then the CRC was good one byte early
        sizes.append(size)
        run = run[size:]
    return sizes
