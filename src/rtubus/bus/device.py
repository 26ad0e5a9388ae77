"""A device: a unit whose registers have names, by its profile."""

import os
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress

from rtubus.bus.calls import Calls, restate
from rtubus.bus.reading import names_of, quality_of, select
from rtubus.bus.writing import Options, broadcast_write, check_order, outcome, point_write
from rtubus.controller.backup import Backup, take_backup
from rtubus.controller.changes import ChangeReport
from rtubus.controller.clock import Clock
from rtubus.controller.events import Events
from rtubus.controller.haccp import Haccp
from rtubus.controller.identity import Identity, identify
from rtubus.controller.programs import Programs
from rtubus.controller.restore import Difference, diff, restore
from rtubus.controller.timer import Timer
from rtubus.errors import BadReply, Error, InvalidValue
from rtubus.profiles import Profile, Quality, Reading
from rtubus.schedule.priority import Priority, as_priority
from rtubus.schedule.unit import Unit
from rtubus.schedule.writes.write import WriteResult
from rtubus.wire.messages import BROADCAST, check_unit

RESCALED_TRIES = 3


class Device:
    """Made by `Bus.device`. Any number of tasks may use one at once.

    `programs`, `timer`, `clock`, `events` and `haccp` work on those parts of a controller. Their
    methods raise `ConfigError` if the profile lacks the part.
    """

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
        self.programs, self.timer = Programs(self), Timer(self)
        self.clock, self.events, self.haccp = Clock(self), Events(self), Haccp(self)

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
            bus = runner.name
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

        It stops at the first failure, and the error says which points were written. A scale,
        such as `dP`, must come before the points that follow it.
        """
        options = Options(
            priority=as_priority(priority),
            force=force,
            latest=latest,
            if_changed=if_changed,
            verify=verify,
        )
        check_order(self.profile, values)
        writes = []
        for name, value in values.items():
            point, what = self.profile.point(name), f"{self.name} {name}: {self._unit.label}"
            try:
                if self.unit == BROADCAST:
                    write = broadcast_write(
                        self._calls,
                        self._unit,
                        self.profile,
                        self._declared(),
                        name,
                        value,
                        options,
                        what,
                    )
                else:
                    write = point_write(self._unit, self.profile, point, value, options)
            except InvalidValue as error:
                raise InvalidValue(f"{what}: {error}") from None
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

    async def identify(self) -> Identity:
        """Ask the device what it is. The answer's `profile` may not be the declared one."""
        return await identify(self)

    async def backup(self) -> Backup:
        """Read every stored parameter, once the device has shown that it fits its profile."""
        return await take_backup(self)

    async def diff(self, backup: Backup | str | os.PathLike[str]) -> list[Difference]:
        """Compare the device with a backup or its file, in engineering units."""
        return await diff(self, backup)

    async def restore(
        self,
        backup: Backup | str | os.PathLike[str],
        *,
        dry_run: bool = False,
        force: bool = False,
        progress: Callable[[ChangeReport], None] | None = None,
    ) -> ChangeReport:
        """Write what differs from a backup or its file, link settings apart, and read it back.

        A wrong file or family raises `ConfigError`, and nothing is written. So does a program under
        way, another page of programs or a doubtful model, unless `force`. A failure after that
        raises `Incomplete`. `progress` gets the report before each write, and once more at the
        end, even on cancellation.
        """
        return await restore(self, backup, dry_run=dry_run, force=force, progress=progress)

    def _is_absence(self, error: Error) -> bool:
        return quality_of(error, self._unit) is Quality.UNAVAILABLE
