"""What each fault puts on the wire."""

from collections.abc import Callable, Iterator
from random import Random

from rtubus.sim.faults import Fault
from rtubus.sim.transmission import Transmission
from rtubus.wire.frames import MAX_FRAME, seal
from rtubus.wire.messages import READ_HOLDING, READ_INPUT, read_request
from rtubus.wire.timing import Timing

HEARTBEAT = b"heartbeat"
STALE_LEAD = 0.020
BABBLE_CHUNK = 16


def spoil(
    fault: Fault, frame: bytes, start: float, timing: Timing, stranger: int, random: Random
) -> list[Transmission]:
    """What is sent in place of the reply `frame`. `stranger` is a unit that is not on the line."""
    kind, character = fault.kind, timing.character

    def extra(data: bytes, at: float, *, damaged: bool = False) -> Transmission:
        return Transmission("device", data, at, character, kind, damaged=damaged)

    def reply(data: bytes = frame, at: float = start, *, damaged: bool = False) -> Transmission:
        sent = extra(data, at, damaged=damaged)
        sent.is_reply = True
        return sent

    match kind:
        case "lost_reply":
            return []
        case "foreign":
            first = extra(_with_other_values(frame, stranger), start)
            return [first, reply(at=first.end + timing.t35)]
        case "split":
            whole = reply()
            whole.split(random)
            return [whole]
        case "noise_before":
            noise = extra(random.choice((b"\x00", b"\xff")), start, damaged=True)
            return [noise, reply(at=noise.end)]
        case "noise_after":
            whole = reply()
            return [whole, extra(random.choice((b"\x00", b"\xff")), whole.end, damaged=True)]
        case "flip":
            flipped = int.from_bytes(frame) ^ 1 << random.randrange(8 * len(frame))
            return [reply(flipped.to_bytes(len(frame)), damaged=True)]
        case "cut":
            return [reply(frame[: random.randrange(1, len(frame))], damaged=True)]
        case "wrong_count":
            return [reply(_with_other_length(frame, random))]
        case "wrong_echo":
            body = bytearray(frame[:-2])
            body[random.choice((3, 5))] ^= 1
            return [reply(seal(bytes(body)))]
        case "twin":
            offset = random.uniform(0, 2 * character)
            return [reply(), extra(_with_other_values(frame, frame[0]), start + offset)]
        case _:
            return [reply()]


def stale(frame: bytes, start: float, timing: Timing) -> list[Transmission]:
    """An old reply from a converter's buffer, and `frame` 20 ms behind it."""
    old = _with_other_values(frame, frame[0])
    true = Transmission("device", frame, start + STALE_LEAD, timing.character)
    true.is_reply = True
    return [Transmission("converter", old, start + timing.character, 0, "stale"), true]


def babble(
    start: float, timing: Timing, random: Random, lasts: Callable[[float], bool]
) -> Iterator[Transmission]:
    while lasts(start):
        data = random.randbytes(BABBLE_CHUNK)
        chunk = Transmission("device", data, start, timing.character, "babble", damaged=True)
        yield chunk
        start = chunk.end


def second_master(
    start: float, timing: Timing, stranger: int, random: Random, lasts: Callable[[float], bool]
) -> Iterator[Transmission]:
    """Another master's reads of the unit `stranger`, and that unit's replies."""
    request = read_request(stranger, READ_HOLDING, 0, 1).frame
    while lasts(start):
        asked = Transmission("other master", request, start, timing.character, "second_master")
        yield asked
        frame = seal(request[:2] + b"\x02" + random.randbytes(2))
        at = asked.end + 2 * timing.t35
        answered = Transmission("device", frame, at, timing.character, "second_master")
        yield answered
        start = answered.end + timing.t35 * random.uniform(1, 10)


def _with_other_values(frame: bytes, unit: int) -> bytes:
    """A frame of the same shape, so that a master that takes it shows a wrong value."""
    if frame[1] > READ_INPUT:
        return seal(bytes([unit]) + frame[1:-2])
    return seal(bytes([unit]) + frame[1:3] + bytes(byte ^ 0x5A for byte in frame[3:-2]))


def _with_other_length(frame: bytes, random: Random) -> bytes:
    data = frame[3:-2]
    shorter = len(frame) + 2 > MAX_FRAME or (len(data) > 2 and random.random() < 0.5)
    data = data[2:] if shorter else random.randbytes(2) + data
    return seal(frame[:2] + bytes([len(data)]) + data)
