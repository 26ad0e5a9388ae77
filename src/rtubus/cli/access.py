"""Reaching a line: through the service that has its port, or else by opening the port.

Commands are written once, against what `OwnLine` and `ServedLine` have in common.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from rtubus.bus.bus import Bus
from rtubus.bus.device import Device
from rtubus.cli.output import notice
from rtubus.cli.runtime import run
from rtubus.cli.target import Target
from rtubus.errors import ConfigError, PortLost
from rtubus.plant import Plant, open_plant
from rtubus.profiles import load_profile
from rtubus.serve.control.messages import Message
from rtubus.serve.control.profiles import refer_to
from rtubus.serve.control.remote import RemoteDevice, RemoteLine, RemoteRegisters, Use, find_line
from rtubus.survey.scan import FoundUnit, scan, scan_bus
from rtubus.wire.timing import Timing
from rtubus.wire.trace import is_tracing

T = TypeVar("T")
AnyDevice = Device | RemoteDevice

READING = Use()
WRITING = Use(writes=True)
SETTING = Use(writes=True, alone=True)
BULK_READING = Use(bulk=True, alone=True)
"""Alone too, so that a backup never holds half of a restore."""
BULK_WRITING = Use(writes=True, bulk=True, alone=True)

IDENTIFY_WAIT = 1.0


class OwnLine:
    """A bus that this command has opened. Having it alone, the command needs no `Use`."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus

    @asynccontextmanager
    async def device(self, target: Target, use: Use) -> AsyncIterator[AnyDevice]:
        yield self._bus.device(target.unit, target.require_profile(), name=target.name)

    @asynccontextmanager
    async def registers(self, target: Target, use: Use) -> AsyncIterator[Bus | RemoteRegisters]:
        if target.profile is not None:  # so that its guards hold
            self._bus.device(target.unit, target.profile, name=target.name)
        yield self._bus

    async def identify(self, target: Target) -> list[FoundUnit]:
        """What `scan` finds at the unit, knowing the target's profile too if it has one."""
        profiles = [target.profile] if target.profile else []
        wait = target.bus.options.get("timeout", IDENTIFY_WAIT)
        return await scan_bus(self._bus, [target.unit], profiles=profiles, timeout=wait)


class ServedLine:
    """A line of a running service."""

    def __init__(self, line: RemoteLine) -> None:
        self._line = line

    @asynccontextmanager
    async def device(self, target: Target, use: Use) -> AsyncIterator[AnyDevice]:
        profile = target.require_profile()
        async with self._line.attach(target.unit, _profile(target), use) as (connection, name):
            yield RemoteDevice(connection, target.name or name, target.unit, profile)

    @asynccontextmanager
    async def registers(self, target: Target, use: Use) -> AsyncIterator[Bus | RemoteRegisters]:
        async with self._line.attach(target.unit, _profile(target), use) as (connection, _):
            yield RemoteRegisters(connection)

    async def identify(self, target: Target) -> list[FoundUnit]:
        profiles = [profile] if (profile := _profile(target)) else []
        wait = target.bus.options.get("timeout", IDENTIFY_WAIT)
        return await self._line.scan([target.unit], profiles, timeout=wait)


Line = OwnLine | ServedLine


@asynccontextmanager
async def open_line(target: Target) -> AsyncIterator[Line]:
    """The target's line alone. Its known devices are declared, so their guards hold."""
    if served := await _find_served(target.bus.port, target.plant_file, target.line):
        yield ServedLine(served)
        return
    async with open_plant(Plant(buses=(target.bus,))) as plant:
        yield OwnLine(plant.buses[target.bus.name])


def on_line(target: Target, call: Callable[[Line], Awaitable[T]]) -> T:
    """Reach the target's line, await `call` with it, and let it go again."""

    async def main() -> T:
        async with open_line(target) as line:
            return await call(line)

    return run(main)


def on_device(target: Target, use: Use, call: Callable[[AnyDevice], Awaitable[T]]) -> T:
    """The same with its device. Raises `ConfigError` first if there is no profile."""
    target.require_profile()

    async def with_device(line: Line) -> T:
        async with line.device(target, use) as device:
            return await call(device)

    return on_line(target, with_device)


async def scan_port(
    port: str,
    units: Iterable[int],
    *,
    plant_file: str | None = None,
    bauds: Iterable[int] | None = None,
    profiles: Sequence[str] = (),
    progress: Callable[[int, int], None] | None = None,
    **line: Any,
) -> list[FoundUnit]:
    """`rtubus.scan`, through the service that has the port if one does."""
    waits: dict[str, Any] = {key: line.pop(key) for key in ("timeout", "patience") if key in line}
    if (served := await _find_served(port, plant_file, line)) is None:
        return await scan(
            port, units, bauds=bauds, profiles=profiles, progress=progress, **waits, **line
        )
    if bauds is not None and set(bauds) != {served.settings["baud"]}:
        raise ConfigError(
            f"a service runs {port} at {served.settings['baud']} baud, and only that rate can be "
            "scanned meanwhile; leave out --bauds, or stop the service"
        )
    references = [refer_to(load_profile(source), source) for source in profiles]
    return await served.scan(units, references, progress, **waits)


async def require_own_port(port: str, why: str) -> None:
    """For a command that cannot work through a service. `why` ends a sentence."""
    if await find_line(port):
        raise PortLost(f"a running `rtubus serve` has {port}, and {why}. Stop the service first")


async def _find_served(
    port: str, plant_file: str | None, typed: Mapping[str, Any]
) -> RemoteLine | None:
    if (served := await find_line(port, plant_file)) is None:
        return None
    own = Timing(**served.settings)
    if own != Timing(**{key: typed.get(key, value) for key, value in served.settings.items()}):
        raise ConfigError(
            f"a service runs {port} at {own}, which a command cannot change; "
            "leave out --baud, --parity and --stop-bits, or stop the service"
        )
    flags = [f"--{key.replace('_', '-')}" for key in typed if key not in served.settings]
    if is_tracing():
        flags.append("--trace")
    if flags:
        notice(f"A service runs {port} with its own settings, in place of {', '.join(flags)}.")
    return served


def _profile(target: Target) -> Message | None:
    return None if target.profile is None else refer_to(target.profile, target.profile_source)
