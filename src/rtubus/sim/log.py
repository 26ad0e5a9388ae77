"""The records that a line keeps of what crossed it."""

from contextlib import suppress
from typing import NamedTuple

from rtubus.errors import Refused
from rtubus.sim.device import written_values
from rtubus.sim.transmission import Source, Transmission
from rtubus.wire.messages import overheard


class Frame(NamedTuple):
    """A run of bytes on a line, valid or not, and the fault that shaped it.

    `source` is "master", "device", "other master", "echo" or "converter". The master's bytes are
    given as it sent them, and all others as far as they have reached it.
    """

    start: float
    end: float
    source: Source
    data: bytes
    fault: str | None
    collided: bool


class SeenRequest(NamedTuple):
    """An intact request from the master. `values` are those of a write."""

    time: float
    unit: int
    function: int
    address: int
    quantity: int
    values: tuple[int, ...]


def as_frame(sent: Transmission) -> Frame:
    end = sent.end - (len(sent.data) - sent.handed) * sent.character
    return Frame(sent.start, end, sent.source, sent.data[: sent.handed], sent.fault, sent.collided)


def as_request(sent: Transmission) -> SeenRequest:
    request = overheard(sent.data)
    if request is None:
        return SeenRequest(sent.start, sent.data[0], sent.data[1], 0, 0, ())
    values: tuple[int, ...] = ()
    if not request.is_read:
        with suppress(Refused):
            values = written_values(sent.data)
    return SeenRequest(
        sent.start, request.unit, request.function, request.address, request.quantity, values
    )
