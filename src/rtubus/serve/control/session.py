"""The calls that a command may make, carried out on the service's lines and under its rules."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import anyio

from rtubus.bus.bus import Bus
from rtubus.bus.device import Device
from rtubus.errors import ConfigError, Error, PortLost
from rtubus.profiles import Profile, Value
from rtubus.schedule.priority import Priority
from rtubus.schedule.writes.write import WriteResult
from rtubus.serve.commands import ReadOnly
from rtubus.serve.control.messages import Message
from rtubus.serve.control.names import real_port
from rtubus.serve.control.peers import Peer
from rtubus.serve.control.profiles import find_profile, is_meant
from rtubus.serve.control.visits import Visits
from rtubus.serve.hub import WRITE_PRIORITY, Hub
from rtubus.serve.values import Station
from rtubus.survey.scan import scan_bus
from rtubus.tasks import in_thread
from rtubus.wire.messages import check_unit

log = logging.getLogger("rtubus")

INTERFACE = "control"
CHECKSUM_WAIT = 5.0
"""How long a command that has left keeps its device for a checksum, which goes ahead anyway."""


@dataclass(frozen=True, kw_only=True)
class _Attached:
    """The unit that a session works on. `station` is None unless it is one of the plant's."""

    bus: Bus
    unit: int
    name: str
    station: Station | None
    device: Device | None
    bulk: bool


class Session:
    """One connection. It attaches to one unit, and then reads and writes it."""

    def __init__(
        self, hub: Hub, visits: Visits, peer: Peer, reload: Callable[[Peer], Awaitable[str]]
    ) -> None:
        self._hub, self._visits, self._peer = hub, visits, peer
        self._attached: _Attached | None = None
        self._visit = AsyncExitStack()
        self._batches: list[AsyncExitStack] = []
        self.progress: Callable[..., None]
        self._calls: dict[str, Callable[..., Awaitable[object]]] = {
            "line": self._line,
            "scan": self._scan,
            "reload": lambda: reload(peer),
            "attach": self._attach,
            "read_points": self._read_points,
            "write_points": self._write_points,
            "read": self._read,
            "write": self._write,
            "begin_batch": self._begin_batch,
            "end_batch": self._end_batch,
        }

    async def answer(self, call: str, arguments: Message) -> object:
        if call not in self._calls:
            raise Error(f"the service knows no call {call!r}; restart it after an upgrade")
        return await self._calls[call](**arguments)

    async def close(self) -> None:
        """End the batches that the command left open, and only then give up its unit."""
        async with self._visit:
            while self._batches:
                with anyio.move_on_after(CHECKSUM_WAIT, shield=True):
                    try:
                        await self._end_batch()
                    except Error as error:
                        log.error("%s %s left midway: %s", INTERFACE, self._peer, error)

    async def _line(self, port: str) -> Message | None:
        """The settings of the line on `port`, if the service has it."""
        if (bus := self._find_bus(port)) is None:
            return None
        line = next(each for each in self._hub.plant.plant.buses if each.name == bus.name)
        return {"baud": line.baud, "parity": line.parity, "stop_bits": line.stop_bits}

    async def _scan(
        self, port: str, units: list[int], profiles: list[Message], **waits: float
    ) -> list[Message]:
        bus, known = self._bus(port), [await self._profile(each) for each in profiles]
        found = await scan_bus(bus, units, profiles=known, progress=self.progress, **waits)
        return list(map(asdict, found))

    async def _attach(
        self, port: str, unit: int, profile: Message | None, writes: bool, bulk: bool, alone: bool
    ) -> str:
        """Returns the unit's name. See `remote.Use` for the last three arguments."""
        check_unit(unit, broadcast=True)
        bus = self._bus(port)
        station = self._visits.station(bus, unit)
        meant = None if profile is None else await self._profile(profile, station)
        name = station.name if station else f"{bus.name}:{unit}"
        if writes and not self._hub.allow_writes:
            refusal = ReadOnly(
                "the service that has the line is read-only: it lacks --allow-writes"
            )
            self._hub.log_write(INTERFACE, str(self._peer), name, refusal)
            raise refusal
        self._visit.enter_context(self._visits.visit(bus, unit))
        device = station.device if station else None if meant is None else bus.device(unit, meant)
        self._attached = _Attached(
            bus=bus, unit=unit, name=name, station=station, device=device, bulk=bulk
        )
        if alone:
            turn = self._visits.alone(bus, unit, self._peer, self.progress)
            await self._visit.enter_async_context(turn)
        return device.name if device else name

    async def _read_points(self, points: list[str]) -> list[Message]:
        readings = await self._device().read_many(points, priority=self._priority(Priority.NORMAL))
        return list(map(asdict, readings.values()))

    async def _write_points(
        self, values: dict[str, Value], force: bool, verify: bool, if_changed: bool
    ) -> dict[str, WriteResult]:
        device, priority = self._device(), self._priority(WRITE_PRIORITY)
        what = ", ".join(f"{point!r} = {value!r:.100}" for point, value in values.items())
        point, value = next(iter(values.items())) if len(values) == 1 else (None, None)
        with self._writing(what, force, point, value) as attempt:
            results = await device.write_many(
                values, priority=priority, force=force, verify=verify, if_changed=if_changed
            )
            written = WriteResult.WRITTEN in results.values()
            attempt.result = WriteResult.WRITTEN if written else WriteResult.UNCHANGED
        return results

    async def _read(self, address: int, count: int, table: str) -> list[int]:
        at, priority = self._unit(), self._priority(Priority.NORMAL)
        return await at.bus.read(at.unit, address, count, table=table, priority=priority)

    async def _write(
        self, address: int, values: list[int], table: str, force: bool, **options: Any
    ) -> WriteResult:
        at, priority = self._unit(), self._priority(WRITE_PRIORITY)
        with self._writing(f"{table!s:.10} 0x{address:04X} = {values!r:.200}", force) as attempt:
            attempt.result = result = await at.bus.write(
                at.unit, address, values, table=table, priority=priority, force=force, **options
            )
        return result

    async def _begin_batch(self) -> None:
        batch = AsyncExitStack()
        await batch.enter_async_context(self._device().batch())
        self._batches.append(batch)

    async def _end_batch(self) -> None:
        with self._touching():
            await self._batches.pop().aclose()

    @contextmanager
    def _writing(
        self, what: str, force: bool, point: str | None = None, value: Value | None = None
    ) -> Iterator[Any]:
        at = self._unit()
        what = f"{at.name} {what}" + " (forced)" * force
        writing = self._hub.writing(
            INTERFACE, str(self._peer), what, at.station, point=point, value=value
        )
        with self._touching(), writing as attempt:
            yield attempt

    @contextmanager
    def _touching(self) -> Iterator[None]:
        """Round anything that may change devices, of which a broadcast reaches many."""
        at = self._attached
        with ExitStack() as stack:
            for station in self._visits.reached(at.bus, at.unit) if at else ():
                stack.enter_context(self._hub.touching(station))
            yield

    async def _profile(self, reference: Message, station: Station | None = None) -> Profile:
        """The profile that the command means. A device of the plant must have that very one."""
        if station is None:
            known = {each.device.profile for each in self._hub.stations.values()}
            return await in_thread(lambda: find_profile(reference, known))
        own = station.device.profile
        if not await in_thread(lambda: is_meant(reference, own)):
            kind = f"another version of {own.name}" if own.name == reference["name"] else own.name
            raise ConfigError(
                f"the service has {station.name} at unit {station.device.unit} as {kind}; "
                "if its plant or a profile has been edited, run `rtubus reload` first"
            )
        return own

    def _find_bus(self, port: str) -> Bus | None:
        return next((bus for bus in self._hub.buses.values() if real_port(bus.port) == port), None)

    def _bus(self, port: str) -> Bus:
        if (bus := self._find_bus(port)) is None:
            raise PortLost("the service no longer has the port, after a reload")
        return bus

    def _unit(self) -> _Attached:
        if (at := self._attached) is None:
            raise Error("the command has named no unit")
        if self._visits.station(at.bus, at.unit) is not at.station:
            raise ConfigError(f"{at.name}: a reload changed it meanwhile; run the command again")
        return at

    def _device(self) -> Device:
        if (device := self._unit().device) is None:
            raise ConfigError("named points need a profile")
        return device

    def _priority(self, usual: Priority) -> Priority:
        return Priority.LOW if self._unit().bulk else usual
