"""A device: a unit whose registers have names, by its profile."""

from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress

from rtubus.bus.broadcast import broadcast_write
from rtubus.bus.calls import Calls, restate
from rtubus.bus.selection import Reading, names_of, quality_of, select
from rtubus.bus.writing import Options, outcome, point_write
from rtubus.errors import BadReply, Error, InvalidValue
from rtubus.profiles import Profile, Quality
from rtubus.schedule.priority import Priority, as_priority
from rtubus.schedule.unit import Unit
from rtubus.schedule.write import WriteResult
from rtubus.wire.messages import BROADCAST, check_unit

RESCALED_TRIES = 3


class Device:
    """Made by `Bus.device`. Any number of tasks may use one at once."""

    def __init__(
        self,
        calls: Calls,
        unit: Unit,
        profile: Profile,
        name: str,
        declared: Callable[[], list[tuple[Unit, Profile]]],
    ) -> None:
        self._calls, self._unit, self._declared = calls, unit, declared
        self.name = name
        self.unit = unit.number
        self.profile = profile

    def __repr__(self) -> str:
        return f"<Device {self.name}: {self.profile.name} at unit {self.unit}>"

    async def read(self, point: str, *, priority: Priority = Priority.NORMAL) -> Reading:
        """Read one point now.

        A sensor fault, or a point that this device does not have, comes back as the reading's
        quality. A failure of the line or the device raises.
        """
        return (await self.read_many([point], priority=priority))[point]

    async def read_many(
        self, points: Iterable[str], *, priority: Priority = Priority.NORMAL
    ) -> dict[str, Reading]:
        """Read several points in the cheapest frames. The keys are the names as asked."""
        check_unit(self.unit)
        selection, runner = select(self.profile, names_of(points)), self._calls.runner
        what = f"{self.name} {', '.join(selection.names[:4])}"
        what += ", ..." * (len(selection.names) > 4)
        for _ in range(RESCALED_TRIES):
            samples = await self._calls.read(self._unit, selection.needs, as_priority(priority))
            for error in samples.values():
                if isinstance(error, Error) and not self._is_absence(error):
                    raise restate(error, f"{what}: {error}")
            now = runner.now()
            shift = runner.wall_time(now) - now
            bus = runner.settings.name
            readings = selection.readings(bus, self.name, self._unit, samples, shift, now)
            if len(readings) == len(selection.names):
                return {reading.point: reading for reading in readings}
        raise BadReply(f"{what}: {self._unit.label}: its scale kept being written during the read")

    async def write(
        self,
        point: str,
        value: object,
        *,
        priority: Priority = Priority.NORMAL,
        force: bool = False,
        latest: bool = False,
        if_changed: bool = False,
        verify: bool = False,
    ) -> WriteResult:
        """Write one point, and return once the device has acknowledged it.

        The scale and the limits that the value depends on are read just before. Writes to one
        unit reach it in the order of their calls. Cancelling withdraws a write that is unsent.

        `force` allows a dangerous point. `latest` lets a later `latest` write to the same point
        replace this one while it waits. `if_changed` reads first and sends nothing if the device
        holds the value. `verify` reads back, and raises `NotVerified` on a difference.
        """
        results = await self.write_many(
            {point: value},
            priority=priority,
            force=force,
            latest=latest,
            if_changed=if_changed,
            verify=verify,
        )
        return results[point]

    async def write_many(
        self,
        values: Mapping[str, object],
        *,
        priority: Priority = Priority.NORMAL,
        force: bool = False,
        latest: bool = False,
        if_changed: bool = False,
        verify: bool = False,
    ) -> dict[str, WriteResult]:
        """Write several points in the order given, neighbours in one frame. See `write`.

        It stops at the first failure, and the error says which points were written.
        """
        options = Options(
            priority=as_priority(priority),
            force=force,
            latest=latest,
            if_changed=if_changed,
            verify=verify,
        )
        writes = []
        for name, value in values.items():
            point = self.profile.point(name)
            try:
                if self.unit == BROADCAST:
                    write = await broadcast_write(
                        self._calls,
                        self._unit,
                        self.profile,
                        self._declared(),
                        name,
                        value,
                        options,
                    )
                else:
                    write = point_write(self._unit, self.profile, point, value, options)
            except InvalidValue as error:
                raise InvalidValue(f"{self.name} {name}: {self._unit.label}: {error}") from None
            writes.append(write)
        if writes:
            await self._calls.write(writes)
        results = outcome(writes, [f"{self.name} {name}" for name in values])
        return dict(zip(values, results, strict=True))

    @asynccontextmanager
    async def batch(self) -> AsyncIterator[None]:
        """Within the block, a device that needs a checksum after its parameters (the X34) gets
        none. It gets one at the end, even if the block fails or is cancelled."""
        batches = self._calls.batches
        batches[self._unit] += 1
        try:
            yield
        except BaseException:
            batches[self._unit] -= 1
            with suppress(Error):  # the block's error matters more, and the checksum stays owed
                await self._calls.commit(self._unit)
            raise
        batches[self._unit] -= 1
        if not batches[self._unit]:
            await self._calls.commit(self._unit)

    def _is_absence(self, error: Error) -> bool:
        return quality_of(error, self._unit) is Quality.UNAVAILABLE
