"""Keeps the write of a client that has given up from landing on top of a newer one.

A connection's requests are carried out in order, so a write can wait behind a slow read while its
client closes, connects again and writes another value. TCP does not tell a client that has closed
from one that has only finished sending and still listens. So the write of either is carried out,
unless another write to that unit has come since. After that, the unit's queue keeps the order.
"""

import math
import time

from rtubus.errors import Error
from rtubus.serve.sockets import Arrival, Connection

Unit = tuple[str, int]
"""A bus's name, and a unit's number."""


class Abandoned(Error):
    """The write's client had left before its turn came. It was not sent."""


def client_left() -> Abandoned:
    return Abandoned("its connection ended before its turn, so it was not sent")


class WriteOrder:
    def __init__(self) -> None:
        self._newest: dict[Unit, tuple[float, Connection | None]] = {}

    def admit(self, unit: Unit, arrival: Arrival | None) -> None:
        """Note a write that is about to join the unit's queue, or raise `Abandoned`.

        `arrival` is None for a write that has not waited in a connection.
        """
        newest, sender = self._newest.get(unit, (-math.inf, None))
        if arrival is None:
            self._newest[unit] = time.monotonic(), None
            return
        connection, earliest, latest = arrival
        if connection.was_reset():
            raise client_left()
        if newest > earliest and sender is not connection and connection.has_finished():
            raise Abandoned("its client had closed, and a newer write has come, so it was not sent")
        if latest >= newest:
            self._newest[unit] = latest, connection
