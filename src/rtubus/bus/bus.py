"""A bus: one serial line, and all that is asked of it."""

import math
import os
from collections.abc import Iterable, Sequence

import anyio

from rtubus.bus.calls import Calls
from rtubus.bus.checks import as_table, flag, names_of, seconds
from rtubus.bus.device import Device, declaration_of
from rtubus.bus.needs import raw_read
from rtubus.bus.polling import Polls, PollStream, Subscription
from rtubus.bus.raw_writing import check_registers, other_write, raw_writes
from rtubus.bus.reading import CLEARED, may_have_cleared, select
from rtubus.bus.units import Declaration, DeviceSettings, Units
from rtubus.bus.writing import WriteOptions
from rtubus.errors import ConfigError, Error, InvalidValue
from rtubus.profiles import Profile, Table, load_profile
from rtubus.schedule.priority import Priority, as_priority
from rtubus.schedule.statistics import BusStatistics
from rtubus.schedule.unit import Unit
from rtubus.schedule.writes.write import WriteResult
from rtubus.wire import messages

LONGEST_PERIOD = 366 * 86400


class Bus:
    """Made by `open_bus`. Any number of tasks on its event loop may use it at once."""

    def __init__(self, calls: Calls, port: str) -> None:
        self._calls, self._runner = calls, calls.runner
        self._units = Units(calls)
        self.name = calls.name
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
        if type(priority) is not Priority:
            priority = as_priority(priority)
        state, profile = self._unit(unit), self._units.profile(unit)
        try:
            in_order, needs, clears = raw_read(profile, table, address, count)
        except TypeError:  # the cache cannot hash an argument, and the checks behind it say which
            in_order, needs, clears = raw_read.__wrapped__(profile, table, address, count)
        if max_age is not None:
            max_age = seconds("max_age", max_age, most=math.inf)
            self._calls.check_open()
            if cached := self._units.cached(unit, in_order[0].function, address, count, max_age):
                await anyio.lowlevel.checkpoint()
                return list(cached)
        began, joins = self._runner.now(), max_age is not None and not clears
        samples = await self._calls.read(state, needs, priority, joins=joins, clears=clears)
        values: list[int] = []
        for need in in_order:
            sample = samples[need]
            if isinstance(sample, Error):
                lost = any(each.once and may_have_cleared(samples[each]) for each in needs)
                text = f"{sample}. As for one of its registers, {CLEARED}" if lost else str(sample)
                raise self._calls.failure(state, sample, text, began)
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
        limit, checksum, dangerous registers and ways of being written are respected. For the rest,
        see `Device.write`.
        """
        state = self._unit(unit, broadcast=True)
        options = WriteOptions.checked(
            priority, force=force, latest=latest, if_changed=if_changed, verify=verify
        )
        table, profile = as_table(table), self._units.profile(unit)
        reached = [each for _, each in self._units.reached_by(state)]
        try:
            writes = raw_writes(state, profile, table, address, values, function, options)
            for write in writes:
                check_registers(reached, write, options)
        except InvalidValue as error:
            raise InvalidValue(f"{state.label}: {error}") from None
        names = [f"0x{write.span.start:04X}" if len(writes) > 1 else "" for write in writes]
        results = await self._calls.write(writes, names)
        return WriteResult.WRITTEN if WriteResult.WRITTEN in results else results[0]

    async def request(
        self, unit: int, pdu: bytes, *, priority: Priority = Priority.NORMAL
    ) -> bytes:
        """Send a function other than 1-6, 15 and 16, and return the reply's function code and data.

        It is ordered like a write and sent once. Only silence can end its reply.
        """
        write = other_write(self._unit(unit), self._units.profile(unit), pdu, as_priority(priority))
        await self._calls.write([write], [""])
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
        pause: float | None = None,
        pause_after_write: float | None = None,
    ) -> Device:
        """Declare what is at `unit`: a built-in profile's name, or a profile's path. No I/O.

        `timeout` fixes the wait for its replies, which otherwise adapts. `pause` is the least time
        between two of its requests, and `pause_after_write` the same after a write. Other units
        use the line meanwhile, and both default to the profile's. `silence` is the least quiet on
        the whole line before a request to it, and `unit_change_pause` the same after another
        unit's turn. Unit 0 gives a device whose writes are broadcast, except on a `tcp://` port.
        """
        state = self._unit(unit, broadcast=True)
        if not isinstance(profile, Profile | str | os.PathLike):
            raise ConfigError(f"a profile is a name, such as 'km5', or a path, and not {profile!r}")
        if not isinstance(name, str | None):
            raise ConfigError(f"a device's name is text, and not {name!r}")
        settings = DeviceSettings(
            timeout=timeout,
            silence=silence,
            unit_change_pause=unit_change_pause,
            pause=pause,
            pause_after_write=pause_after_write,
        )
        if not isinstance(profile, Profile):
            profile = load_profile(profile)
        if state.is_broadcast:
            everyone = Declaration(state, profile)
            return Device(self._calls, self._units, everyone, name or "everyone")
        declaration = self._units.declare(state, profile, name, settings)
        return Device(self._calls, self._units, declaration, state.name)

    def poll(
        self,
        devices: Iterable[Device] | Device,
        points: Iterable[str] | None = None,
        *,
        every: float = 1.0,
        priority: Priority = Priority.NORMAL,
        follow: Iterable[str] = (),
    ) -> PollStream:
        """Read `points` of each device `every` so many seconds; 0 is as fast as the line allows.

        Without `points`, each profile's live points are read. Enter the result with `async with`.
        The poll also runs at once when a point in `follow` changes; another poll of the same
        device must read those.
        """
        number = isinstance(every, int | float) and not isinstance(every, bool)
        if not number or not 0 <= every <= LONGEST_PERIOD:
            raise InvalidValue(f"every is a period in seconds, or 0 for no pause, not {every!r}")
        asked = None if points is None else names_of(points)
        followed, priority = names_of(() if follow is None else follow), as_priority(priority)
        several = isinstance(devices, Iterable) and not isinstance(devices, str)
        subscriptions = []
        for device in devices if several else [devices]:  # type: ignore[union-attr]
            if not isinstance(device, Device) or not self._made(device):
                raise InvalidValue(f"{device!r} was not made by {self.name}'s `device` method")
            state, profile = self._unit(device.unit), device.profile
            names = profile.default_poll if asked is None else asked
            if not names:
                raise ConfigError(f"name at least one point of {device.name} to poll")
            select(profile, names)  # which checks them
            subscription = Subscription(
                calls=self._calls,
                unit=state,
                followers=self._units.followers[state],
                device=device.name,
                profile=profile,
                names=names,
                every=every,
                priority=priority,
                follow=frozenset(point.name for point in select(profile, followed).points.values()),
            )
            subscriptions.append(subscription)
        return PollStream(Polls(subscriptions))

    def statistics(self, *, units: bool = True) -> BusStatistics:
        """A frozen snapshot of the line, and of each unit unless `units` is false."""
        return self._runner.statistics(
            self.port,
            queued=self._calls.queued,
            dropped_readings=self._calls.dropped_readings,
            units=flag("units", units),
        )

    def _unit(self, number: int, *, broadcast: bool = False) -> Unit:
        messages.check_unit(number, broadcast=True)
        unit = self._runner.unit(number)
        if not number and not broadcast and unit.is_broadcast:
            messages.check_unit(number)
        return unit

    def _made(self, device: Device) -> bool:
        return declaration_of(device).unit is self._runner.unit(device.unit)


def units_of(bus: Bus) -> Units:
    """The narrow front of a bus for the rest of the package. It is not public."""
    return bus._units
