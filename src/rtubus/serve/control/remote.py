"""A service's line and its devices as a command sees them: like a `Bus` and a `Device`."""

import logging
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import asdict, dataclass
from typing import Any

import anyio

from rtubus.controller.identity import Identity
from rtubus.errors import Error, PortLost
from rtubus.profiles import Certainty, Profile, Quality, Reading, Table
from rtubus.schedule.writes.write import WriteResult
from rtubus.serve.control import names
from rtubus.serve.control.client import Connection, connect
from rtubus.serve.control.messages import Message
from rtubus.survey.scan import FoundUnit

log = logging.getLogger("rtubus")

BATCH_END_WAIT = 5.0
"""How long a command that has failed waits to hear of the checksum, which goes ahead anyway."""


@dataclass(frozen=True, kw_only=True)
class Use:
    """What a command will do with a unit.

    writes: it may write, so a read-only service refuses it before it begins.
    bulk: it takes the line's spare time.
    alone: its steps belong together, so it waits for any other such command on the unit.
    """

    writes: bool = False
    bulk: bool = False
    alone: bool = False


@dataclass(frozen=True, kw_only=True)
class RemoteLine:
    """Made by `find_line`. `settings` has the line's baud, parity and stop_bits."""

    port: str
    plant_file: str | None
    socket_name: str
    settings: Mapping[str, Any]

    @asynccontextmanager
    async def attach(
        self, unit: int, profile: Message | None, use: Use
    ) -> AsyncIterator[tuple[Connection, str]]:
        """A connection for work on one unit, and the service's name for that."""

        def waiting(other: str) -> None:
            log.info("%s, unit %d: waiting for a command of %s to end", self.port, unit, other)

        arguments = {"port": names.real_port(self.port), "unit": unit, "profile": profile}
        with closing(await self._connect()) as connection:
            name = await connection.call("attach", arguments | asdict(use), progress=waiting)
            yield connection, name

    async def scan(
        self,
        units: Iterable[int],
        profiles: Sequence[Message],
        progress: Callable[[int, int], None] | None = None,
        **waits: float,
    ) -> list[FoundUnit]:
        arguments = {"port": names.real_port(self.port), "units": list(units), "profiles": profiles}
        with closing(await self._connect()) as connection:
            found = await connection.call("scan", arguments | waits, progress=progress)
        return [FoundUnit(**each | {"identity": _identity(each["identity"])}) for each in found]

    async def _connect(self) -> Connection:
        if (connection := await connect(self.socket_name, [self.port], self.plant_file)) is None:
            raise PortLost(f"the service that had {self.port} has gone")
        return connection


async def find_line(port: str, plant_file: str | None = None) -> RemoteLine | None:
    """The line on `port`, if a running service has it."""
    # The plant's socket still leads there while a replugged adapter's new name is not yet known.
    for name in [names.port_socket(port), *(names.plant_sockets(plant_file) if plant_file else ())]:
        if connection := await connect(name, [port], plant_file):
            with closing(connection):
                settings = await connection.call("line", {"port": names.real_port(port)})
            if settings is not None:
                return RemoteLine(
                    port=port, plant_file=plant_file, socket_name=name, settings=settings
                )
    return None


async def reload_service(plant_file: str, ports: Sequence[str]) -> str | None:
    """Have the service of `plant_file` read it again. Returns what changed, in words, or None if
    there is no such service."""
    for name in names.plant_sockets(plant_file):
        if connection := await connect(name, ports, plant_file):
            with closing(connection):
                return str(await connection.call("reload", {}))
    return None


class RemoteRegisters:
    """`Bus.read` and `Bus.write`, for the unit that the connection is attached to."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def read(self, unit: int, address: int, count: int, *, table: Table | str) -> list[int]:
        arguments = {"address": address, "count": count, "table": table}
        return list(await self._connection.call("read", arguments))

    async def write(
        self, unit: int, address: int, values: Sequence[int], **options: object
    ) -> WriteResult:
        arguments = {"address": address, "values": values, **options}
        return WriteResult(await self._connection.call("write", arguments, writes=True))


class RemoteDevice:
    """A `Controller`. Each member means what it does in `Device`."""

    def __init__(self, connection: Connection, name: str, unit: int, profile: Profile) -> None:
        self._connection = connection
        self.name, self.unit, self.profile = name, unit, profile

    async def read(self, point: str) -> Reading:
        return (await self.read_many([point]))[point]

    async def read_many(self, points: Iterable[str]) -> dict[str, Reading]:
        found = await self._connection.call("read_points", {"points": list(points)})
        return {each["point"]: self._reading(**each) for each in found}

    async def write(
        self, point: str, value: object, *, force: bool = False, verify: bool = False
    ) -> WriteResult:
        return (await self.write_many({point: value}, force=force, verify=verify))[point]

    async def write_many(
        self,
        values: Mapping[str, object],
        *,
        force: bool = False,
        verify: bool = False,
        if_changed: bool = False,
    ) -> dict[str, WriteResult]:
        arguments = {"values": values, "force": force, "verify": verify, "if_changed": if_changed}
        results = await self._connection.call("write_points", arguments, writes=True)
        return {point: WriteResult(result) for point, result in results.items()}

    @asynccontextmanager
    async def batch(self) -> AsyncIterator[None]:
        await self._connection.call("begin_batch", {})
        try:
            yield
        except BaseException:
            with anyio.move_on_after(BATCH_END_WAIT, shield=True), suppress(Error):
                await self._connection.call("end_batch", {})
            raise
        await self._connection.call("end_batch", {}, writes=True)

    def _reading(self, device: str, quality: str, raw: Any, **rest: Any) -> Reading:
        raw = tuple(raw) if isinstance(raw, list) else raw
        return Reading(device=self.name, quality=Quality(quality), raw=raw, **rest)


def _identity(fields: Message) -> Identity:
    return Identity(
        **fields | {"certainty": fields["certainty"] and Certainty(fields["certainty"])}
    )
