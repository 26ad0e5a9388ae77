"""Opening and closing a bus."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Literal

import anyio

from rtubus.bus.bus import Bus
from rtubus.bus.calls import Calls
from rtubus.bus.checks import seconds
from rtubus.bus.runner import Runner
from rtubus.bus.tuning import Tuning
from rtubus.errors import ConfigError, PortLost
from rtubus.schedule.dispatch import BusSettings
from rtubus.tasks import plain_task_group
from rtubus.wire.connect import Connector
from rtubus.wire.driver import Link
from rtubus.wire.ports import SERIAL_ALLOWANCE, default_allowance, framing_of, socket_address
from rtubus.wire.terminal import Rs485
from rtubus.wire.timing import Timing
from rtubus.wire.virtual import VirtualLine

CLOSE_TIMEOUT = 5.0
"""How long closing waits for the exchange in flight and for checksums that are owed."""


@asynccontextmanager
async def open_bus(
    port: str | os.PathLike[str] | VirtualLine,
    baud: int | None = None,
    *,
    parity: str = "N",
    stop_bits: int = 1,
    name: str | None = None,
    driver: str | None = None,
    rs485: bool = False,
    rs485_rts: Literal["high", "low"] | None = None,
    rs485_delay_before: float | None = None,
    rs485_delay_after: float | None = None,
    echo: bool | None = None,
    timeout: float | None = None,
    retries: int = 2,
    allowance: float | None = None,
    late_window: float = 0.5,
    turnaround: float = 0.1,
    max_queued: int = 4096,
    max_wait: float = 30.0,
    wait_for_port: bool = False,
) -> AsyncIterator[Bus]:
    """Own a line for the length of an `async with` block, under asyncio or trio. Times are seconds.

    port: a serial port or pty, `tcp://host[:502]` for Modbus TCP, `socket://host:port` for RTU
        over TCP, or a `rtubus.sim.Line` or `Gateway`.
    baud, parity, stop_bits: 9600 8N1 unless given; behind a box, those of its serial side.
    name: what errors, logs and readings call the bus; the port unless given.
    driver: "native" (the C thread; the default on POSIX) or "asyncio" (pyserial-asyncio).
    rs485: have the kernel switch the transceiver's direction.
    rs485_rts, rs485_delay_before, rs485_delay_after: with `rs485`, the level of RTS while sending,
        and how long it is held before and after a frame; the board's own unless given.
    echo: whether the adapter echoes requests; learned unless given.
    timeout: a fixed wait for each reply's first byte; it adapts to each unit unless given.
    retries: how often a failed read, or a write that is safe to repeat, is tried again.
    allowance: how long the link may hold bytes back; 16 ms for serial ports, 10 ms for ptys and
        50 ms for TCP unless given. At low rates, the time to fill a UART's FIFO if that is more.
    late_window: for how long a request that timed out may still be answered.
    turnaround: the pause after a broadcast.
    max_queued: how many calls may wait before the next gets `Overloaded`.
    max_wait: how long a write may wait for its turn before it gets `Overloaded`.
    wait_for_port: if the port cannot be opened, go on and keep trying instead of raising
        `PortLost`. A port that is lost later is always reopened.
    """
    if isinstance(port, str | os.PathLike):
        port = label = os.fsdecode(port)
        timing = Timing(9600 if baud is None else baud, parity, stop_bits)
        usual_allowance = default_allowance(port)
        framing, remote = framing_of(port), socket_address(port) is not None
    elif isinstance(port, VirtualLine):
        label, timing, usual_allowance = "virtual", port.timing, SERIAL_ALLOWANCE
        framing = port.framing
        remote = framing == "tcp"
        if baud not in (None, timing.baud):
            raise ConfigError(f"the simulated line runs at {timing.baud} baud, not {baud}")
    else:
        raise ConfigError(f"{port!r} is not a port; one looks like '/dev/ttyUSB0'")
    if echo is not None and not isinstance(echo, bool):
        raise ConfigError(f"echo is True, False, or None to learn it, and not {echo!r}")
    if name is not None and not isinstance(name, str):
        raise ConfigError(f"name is text, and not {name!r}")
    _check_flag("wait_for_port", wait_for_port)
    direction = _direction(rs485, rs485_rts, rs485_delay_before, rs485_delay_after)
    link = Link(
        timing,
        usual_allowance if allowance is None else seconds("allowance", allowance),
        seconds("late_window", late_window),
        False if framing == "tcp" else echo,
        framing,
        remote,
    )
    tuning = Tuning(
        timeout=timeout,
        retries=retries,
        turnaround=turnaround,
        max_queued=max_queued,
        max_wait=max_wait,
    )
    settings = tuning.applied_to(BusSettings(name or label, link))
    runner = Runner(Connector(port, link, driver, direction), settings)
    calls = Calls(runner, max_queued)
    try:
        await runner.connect()
    except PortLost as error:
        if not wait_for_port:
            raise runner.named(error) from None
        runner.lose(error)

    # The line outlives a cancellation of the block, for as long as closing takes.
    life = anyio.CancelScope(shield=True)

    async def run() -> None:
        with life:
            await runner.run()

    async with plain_task_group() as group:
        group.start_soon(run, name=f"rtubus {settings.name}")
        try:
            yield Bus(calls, label)
        finally:
            try:
                with anyio.move_on_after(CLOSE_TIMEOUT, shield=True):
                    await calls.close()
            finally:
                life.cancel()


def _check_flag(name: str, value: object) -> None:
    """Text is refused, because "false" would count as true."""
    if value not in (True, False, None):
        raise ConfigError(f"{name} is True or False, and not {value!r}")


def _direction(
    on: bool, rts: Literal["high", "low"] | None, before: float | None, after: float | None
) -> Rs485 | None:
    _check_flag("rs485", on)
    if rts not in (None, "high", "low"):
        raise ConfigError(f'rs485_rts is "high" or "low", and not {rts!r}')
    rs485 = Rs485(
        rts,
        None if before is None else seconds("rs485_delay_before", before, most=0.1),
        None if after is None else seconds("rs485_delay_after", after, most=0.1),
    )
    if not on and rs485 != Rs485():
        raise ConfigError("rs485_rts and the RS-485 delays only work with rs485 switched on")
    return rs485 if on else None
