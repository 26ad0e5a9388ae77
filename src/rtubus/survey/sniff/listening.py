"""Reads a port for a sniffer. Nothing here writes to it."""

import contextlib
import logging
from collections.abc import Callable
from typing import NoReturn

import anyio
import serial

from rtubus.survey.sniff.sniffer import Heard, Sniffer
from rtubus.wire.ports import Port, open_port
from rtubus.wire.timing import Timing
from rtubus.wire.trace import log


async def open_tap(name: str, timing: Timing) -> Port:
    """Raises `PortLost`."""
    port = await open_port(name, timing)
    if isinstance(port.handle, serial.Serial):
        # Opening a port raises RTS, which on some adapters turns the transmitter on.
        with contextlib.suppress(OSError):
            port.handle.rts = False
    return port


async def listen(port: Port, sniffer: Sniffer, on_heard: Callable[[Heard], None]) -> NoReturn:
    """Until cancelled. The sniffer's clock is the event loop's. Raises `PortLost`."""
    last = anyio.current_time()
    while True:
        with anyio.CancelScope(deadline=sniffer.deadline):
            await anyio.wait_readable(port.fileno())
        # Read even after the deadline, so that a stalled host does not cut a frame short.
        before = anyio.current_time()
        data = port.read()
        now = anyio.current_time()
        if data and log.isEnabledFor(logging.DEBUG):
            log.debug("%s %+9.2f ms  %s", port.name, (now - last) * 1e3, data.hex(" ").upper())
            last = now
        for heard in sniffer.feed(data, now) if data else sniffer.advance(before):
            on_heard(heard)
