"""What the host can ask for. Each action returns plain data."""

import asyncio
import errno
import fcntl
import os
import struct
from contextlib import contextmanager
from pathlib import Path

import rtubus.wire.aio  # noqa: F401  (once, before the forks)
from rtubus import Error, PortLost, open_bus

TIOCGRS485, TIOCSRS485, NOBODY = 0x542E, 0x542F, 65534


def patiently(port, baud, **options):
    """An emulator can stall for longer than any silence, so a read may need many tries."""
    return open_bus(port, baud, timeout=5, retries=10, **options)


@contextmanager
def held(port):
    descriptor = os.open(port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def direction(descriptor):
    return struct.unpack("III20x", fcntl.ioctl(descriptor, TIOCGRS485, bytes(32)))


async def appeared(port):
    while not os.path.exists(port):
        await asyncio.sleep(0.1)


async def read(port, baud, count, **options):
    await appeared(port)
    try:
        async with patiently(port, baud, **options) as bus:
            return await bus.read(1, 0, count)
    except Error as error:
        return f"{type(error).__name__}: {error}"


async def write_and_read(port, baud, address, values, **options):
    await appeared(port)
    async with patiently(port, baud, **options) as bus:
        await bus.write(1, address, values)
        return await bus.read(1, address, len(values))


async def set_trigger(port, level):
    setting = Path("/sys/class/tty", Path(port).name, "rx_trig_bytes")
    setting.write_text(str(level))
    return int(setting.read_text())


async def low_latency(port):
    await appeared(port)
    async with open_bus(port) as bus:
        timer = Path("/sys/class/tty", Path(port).name, "device/latency_timer")
        return bus.statistics().low_latency, int(timer.read_text()) if timer.exists() else None


async def reopen_beside_an_idle_holder(port, baud, driver):
    """As an ordinary user: why another open fails meanwhile, and what each of two buses reads."""
    await appeared(port)
    os.chmod(port, 0o666)
    os.setuid(NOBODY)
    seen = []
    with held(port):
        for _ in range(2):
            async with patiently(port, baud, driver=driver) as bus:
                try:
                    with held(port):
                        seen.append("opened")
                except OSError as error:
                    seen.append(errno.errorcode[error.errno])
                seen.append(await bus.read(1, 0))
    return seen


async def read_across_an_unplugging(port, baud):
    """Marks in /tmp tell the host when to pull the adapter and when to put it back."""
    await appeared(port)
    seen = []
    async with patiently(port, baud) as bus:
        for mark in ("reading", "lost", "reading again"):
            while True:
                try:
                    outcome = await bus.read(1, 0)
                except PortLost:
                    outcome = "PortLost"
                if (outcome == "PortLost") == (mark == "lost"):
                    break
                await asyncio.sleep(0.1)
            seen.append(outcome)
            Path("/tmp", mark).touch()
        return seen, bus.statistics().reopens


async def rs485(port, baud, preset=None, **options):
    """The kernel's flags and delays before, while and after a bus is open, and what that read."""
    with held(port) as descriptor:
        if preset:
            fcntl.ioctl(descriptor, TIOCSRS485, struct.pack("III20x", *preset))
        before = direction(descriptor)
        async with patiently(port, baud, rs485=True, **options) as bus:
            during, values = direction(descriptor), await bus.read(1, 0, 2)
        return {"before": before, "during": during, "after": direction(descriptor), "read": values}
