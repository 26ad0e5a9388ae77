"""A bus: one serial line, and all that is asked of it."""

import os
from collections.abc import Iterable, Mapping, Sequence, Set

import anyio

from rtubus.bus.calls import Calls, restate
from rtubus.bus.checks import seconds
from rtubus.bus.device import Device
from rtubus.bus.polling import PollStream, Subscription
from rtubus.bus.reading import names_of, select
from rtubus.bus.traits import traits_of
from rtubus.bus.writing import Options, outcome, raw_writes, split
from rtubus.errors import ConfigError, Error, InvalidValue
from rtubus.profiles import Profile, Table, load_profile
from rtubus.schedule.planner import Span, plain_need
from rtubus.schedule.priority import Priority, as_priority
from rtubus.schedule.statistics import BusStatistics
from rtubus.schedule.unit import Unit
from rtubus.schedule.writes.write import Write, WriteResult
from rtubus.wire import messages
from rtubus.wire.messages import BROADCAST, check_unit


class Bus:
    """Made by `open_bus`. Any number of tasks on its event loop may use it at once."""

    def __init__(self, calls: Calls, port: str) -> None:
        self._calls, self._runner = calls, calls.runner
        self._profiles: dict[int, Profile] = {}
        self.name = calls.runner.name
        self.port = port

    def __repr__(self) -> str:
        return f"<Bus {self.name}>"

    async def read(
        self,
        unit: int,
        address: int,
        count: int = 1,
        *,
        table: Table | str = Table.HOLDING,
        priority: Priority = Priority.NORMAL,
        max_age: float | None = None,
    ) -> list[int]:
        """Read `count` unsigned registers, or bits, from a wire address.

        `table` is "holding", "input", "coil" or "discrete". A read that is too long for a declared
        device is split. With `max_age`, a frame that is under way or that many seconds old may
        answer, unless the unit has been written to since.
        """
        table, priority = _as_table(table), as_priority(priority)
        function = table.read_function
        check_unit(unit)
        messages.check_range(address, count)
        messages.check_count(function, count)
        state, profile = self._runner.unit(unit), self._profiles.get(unit)
        limit = profile.max_read if profile and function >= messages.READ_HOLDING else count
        spans = split(Span(address, address + count), limit, profile, table)
        if max_age is not None and (values := self._recall(state, function, spans, max_age)):
            await anyio.lowlevel.checkpoint()
            return values
        needs = [plain_need(function, span.start, span.end - span.start) for span in spans]
        samples = await self._calls.read(
            state, frozenset(needs), priority, joins=max_age is not None
        )
        values = []
        for need in needs:
            sample = samples[need]
            if isinstance(sample, Error):
                raise restate(sample, str(sample))
            values += sample.of(need)
        return values

    async def write(
        self,
        unit: int,
        address: int,
        values: Sequence[int] | int,
        *,
        table: Table | str = Table.HOLDING,
        function: int | None = None,
        priority: Priority = Priority.NORMAL,
        force: bool = False,
        latest: bool = False,
        if_changed: bool = False,
        verify: bool = False,
    ) -> WriteResult:
        """Write registers (-32768 to 65535) or coils from a wire address. Unit 0 is a broadcast.

        One value goes as function 6 or 5 and more as 16 or 15, unless `function` says otherwise.
        It is never sent twice: a lost reply raises `OutcomeUnknown`. A declared device's frame
        limit, checksum and dangerous registers are respected. For the rest, see `Device.write`.
        """
        check_unit(unit, broadcast=True)
        options = Options(
            priority=as_priority(priority),
            force=force,
            latest=latest,
            if_changed=if_changed,
            verify=verify,
        )
        state = self._runner.unit(unit)
        reached = self._runner.reached_by(state)
        profiles = [self._profiles[u.number] for u in reached if u.number in self._profiles]
        if isinstance(values, bytes | bytearray | memoryview | Mapping | Set):
            kind = type(values).__name__
            raise InvalidValue(f"{state.label}: values are a list of whole numbers, not {kind}")
        words = list(values) if isinstance(values, Iterable) else [values]
        try:
            writes = raw_writes(
                state, profiles, _as_table(table), address, words, function, options
            )
        except InvalidValue as error:
            raise InvalidValue(f"{state.label}: {error}") from None
        await self._calls.write(writes)
        names = [f"0x{write.span.start:04X}" if len(writes) > 1 else "" for write in writes]
        results = outcome(writes, names)
        return WriteResult.WRITTEN if WriteResult.WRITTEN in results else results[0]

    async def request(
        self, unit: int, pdu: bytes, *, priority: Priority = Priority.NORMAL
    ) -> bytes:
        """Send a function other than 1-6, 15 and 16, and return the reply's function code and data.

        It is ordered like a write and sent once. Only silence can end its reply.
        """
        request = messages.other_request(unit, bytes(pdu))
        write = Write(
            unit=self._runner.unit(unit),
            span=Span(0, 0),
            build=lambda samples: (),
            priority=as_priority(priority),
            other=request,
        )
        await self._calls.write([write])
        outcome([write], [""])
        return write.reply[1:-2]

    def device(
        self,
        unit: int,
        profile: str | os.PathLike[str] | Profile,
        *,
        name: str | None = None,
        timeout: float | None = None,
        silence: float | None = None,
        unit_change_pause: float | None = None,
    ) -> Device:
        """Declare what is at `unit`: a built-in profile's name, or a profile's path. No I/O.

        `timeout` fixes the wait for its replies, which otherwise adapts. `silence` is the least
        quiet before a request to it, and `unit_change_pause` the same after another unit's turn.
        Unit 0 gives a device whose writes are broadcast.
        """
        check_unit(unit, broadcast=True)
        if not isinstance(profile, Profile):
            profile = load_profile(profile)
        state = self._runner.unit(unit)
        if unit == BROADCAST:
            return Device(self._calls, state, profile, name or "everyone", self._declared)
        known = self._profiles.get(unit, profile)
        if known.name != profile.name:
            raise ConfigError(f"{state.label} is already declared as {known.name}")
        gap = state.gap if silence is None else seconds("silence", silence)
        unit_gap = state.unit_gap
        if unit_change_pause is not None:
            unit_gap = seconds("unit_change_pause", unit_change_pause)
        if timeout is not None:
            state.health.fixed = seconds("timeout", timeout, least=0.001)
        self._profiles[unit] = profile
        state.declare(traits_of(profile), gap, unit_gap)
        state.name = name or state.name
        return Device(self._calls, state, profile, state.name, self._declared)

    def poll(
        self,
        devices: Iterable[Device] | Device,
        points: Iterable[str] | None = None,
        *,
        every: float = 1.0,
        priority: Priority = Priority.NORMAL,
    ) -> PollStream:
        """Read `points` of each device `every` so many seconds; 0 is as fast as the line allows.

        Without `points`, each profile's live points are read. Enter the result with `async with`.
        """
        asked = None if points is None else names_of(points)
        subscriptions = []
        for device in [devices] if isinstance(devices, Device) else devices:
            if not isinstance(device, Device) or device._calls is not self._calls:
                raise InvalidValue(f"{device!r} was not made by {self.name}'s `device` method")
            check_unit(device.unit)
            names = device.profile.default_poll if asked is None else asked
            if not names:
                raise ConfigError(f"name at least one point of {device.name} to poll")
            selection, state = select(device.profile, names), self._runner.unit(device.unit)
            subscriptions.append(
                Subscription(
                    self._calls, state, device.name, selection, every, as_priority(priority)
                )
            )
        return PollStream(subscriptions)

    def statistics(self) -> BusStatistics:
        """A frozen snapshot of the line and of each unit."""
        return self._runner.statistics(
            self.port, queued=self._calls.queued, dropped_readings=self._calls.dropped_readings
        )

    def _declared(self) -> list[tuple[Unit, Profile]]:
        return [(self._runner.unit(unit), profile) for unit, profile in self._profiles.items()]

    def _version(self, unit: int) -> int:
        """Goes up with each write that may have reached the unit."""
        return self._runner.unit(unit).version

    def _cached(
        self, unit: int, function: int, address: int, count: int, max_age: float
    ) -> Sequence[int] | None:
        """What `read` with `max_age` would give without the line, for a server's fast path.
        The arguments are taken as checked."""
        state, profile = self._runner.unit(unit), self._profiles.get(unit)
        spans = [Span(address, address + count)]
        if profile and count > profile.max_read and function >= messages.READ_HOLDING:
            table = Table.HOLDING if function == messages.READ_HOLDING else Table.INPUT
            spans = split(spans[0], profile.max_read, profile, table)
        return self._recall(state, function, spans, max_age) or None

    def _recall(self, unit: Unit, function: int, spans: list[Span], max_age: float) -> list[int]:
        now = self._runner.now()
        since = now - seconds("max_age", max_age, most=float("inf"))
        if self._calls.closed or unit.health.offline or self._runner.port_error:
            return []
        values: list[int] = []
        for span in spans:
            if (piece := unit.recall(function, span, since)) is None:
                return []
            values += piece
        return values


def _as_table(table: Table | str) -> Table:
    try:
        return Table(table)
    except ValueError:
        raise InvalidValue(f"a table is holding, input, coil or discrete, not {table!r}") from None
