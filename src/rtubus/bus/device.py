"""A device: a unit whose registers have names, by its profile."""

import os
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress

from rtubus.bus.broadcast import broadcast_write
from rtubus.bus.calls import Calls
from rtubus.bus.checks import flag, names_of
from rtubus.bus.raw_writing import check_registers
from rtubus.bus.reading import CLEARED, SCALE_TRIES, Selection, may_have_cleared, select
from rtubus.bus.units import Declaration, Units
from rtubus.bus.writing import WriteOptions, by_write, check_order, point_write
from rtubus.controller.backup import Backup, take_backup
from rtubus.controller.changes import ChangeReport
from rtubus.controller.clock import Clock
from rtubus.controller.events import Events
from rtubus.controller.haccp import Haccp
from rtubus.controller.identity import Identity, identify
from rtubus.controller.programs import Programs
from rtubus.controller.restore import Difference, diff, restore
from rtubus.controller.timer import Timer
from rtubus.errors import BadReply, ConfigError, Error, InvalidValue
from rtubus.profiles import Quality, Reading
from rtubus.schedule.priority import Priority, as_priority
from rtubus.schedule.unit import Sample, Samples
from rtubus.schedule.writes.write import Write, WriteResult
from rtubus.wire.messages import check_unit


class Device:
    """Made by `Bus.device`. Any number of tasks may use one at once.

    `programs`, `timer`, `clock`, `events` and `haccp` work on those parts of a controller. Their
    methods raise `ConfigError` if the profile lacks the part.
    """

    def __init__(self, calls: Calls, units: Units, declaration: Declaration, name: str) -> None:
        self._calls, self._units, self._declaration = calls, units, declaration
        self._unit = declaration.unit
        self.name = name
        self.unit = self._unit.number
        self.profile = declaration.profile
        self.programs, self.timer = Programs(self), Timer(self)
        self.clock, self.events, self.haccp = Clock(self), Events(self), Haccp(self)

    def __repr__(self) -> str:
        return f"<Device {self.name}: {self.profile.name} at unit {self.unit}>"

    @property
    def state(self) -> str:
        """As in the statistics: "online", "offline", or "unknown" until it has been asked."""
        health = self._unit.health
        if health.offline or self._calls.runner.port_error is not None:
            return "offline"
        return "online" if health.heard else "unknown"

    async def read(self, point: str, *, priority: Priority = Priority.NORMAL) -> Reading:
        """Read one point now.

        A sensor fault, or a point that this device does not have, comes back as the reading's
        quality. A failure of the line or the device raises.
        """
        return (await self.read_many([point], priority=priority))[point]

    async def read_many(
        self, points: Iterable[str], *, priority: Priority = Priority.NORMAL
    ) -> dict[str, Reading]:
        """Read several points in the cheapest frames. The keys are the names as asked.

        Once a point that clears when read has given its value, nothing is raised that would lose
        it: the points that failed have that as their quality.
        """
        self._check_declared()
        if self._unit.is_broadcast:
            check_unit(self.unit)
        names, priority, runner = names_of(points), as_priority(priority), self._calls.runner
        found: dict[str, Reading] = {}
        missing, began, cleared = names, runner.now(), False
        for _ in range(SCALE_TRIES):
            selection = select(self.profile, missing)
            clearing = selection.clearing.values()
            samples = await self._calls.read(
                self._unit, selection.needs, priority, clears=bool(clearing)
            )
            for need in clearing:
                cleared |= isinstance(samples[need], Sample)
            if not cleared:
                self._raise_failure(selection, samples, began)
            now = runner.now()
            shift = runner.wall_time(now) - now
            for each in selection.readings(runner.name, self.name, self._unit, samples, shift, now):
                found[each.point] = each
            if len(found) == len(names):
                return found if missing is names else {name: found[name] for name in names}
            missing = tuple(name for name in names if name not in found)
        if not cleared:
            what = f"{self._naming(missing)}: {self._unit.label}"
            raise BadReply(f"{what}: its scale kept being written, or changing, during the read")
        for name in missing:
            found[name] = Reading(
                runner.name, self.name, name, None, Quality.ERROR, None, now + shift
            )
        return {name: found[name] for name in names}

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
        self.profile.point(point)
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
        such as `dP`, must come before the points that follow it. The points of a block that is only
        written whole go together, in the place of the last.
        """
        self._check_declared()
        options = WriteOptions.checked(
            priority, force=force, latest=latest, if_changed=if_changed, verify=verify
        )
        if not isinstance(values, Mapping):
            raise InvalidValue(f"values map names to values, as in {{'SP': 20}}, not {values!r}")
        check_order(self.profile, values)
        groups = by_write(self.profile, values)
        writes = [self._make_write({n: values[n] for n in names}, options) for names in groups]
        labels = [f"{self.name} {', '.join(names)}" for names in groups]
        results = await self._calls.write(writes, labels) if writes else []
        by_name = {name: end for names, end in zip(groups, results, strict=True) for name in names}
        return {name: by_name[name] for name in values}

    @asynccontextmanager
    async def batch(self) -> AsyncIterator[None]:
        """Within the block, a device that needs a checksum after its parameters (the X34) gets
        none. It gets one at the end, even if the block fails or is cancelled."""
        self._calls.check_loop()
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

    async def backup(self, *, force: bool = False) -> Backup:
        """Read every stored parameter. Unless `force`, the device must first identify itself as
        one that fits its profile."""
        return await take_backup(self, force=flag("force", force))

    async def diff(
        self, backup: Backup | str | os.PathLike[str], *, force: bool = False
    ) -> list[Difference]:
        """Compare the device with a backup or its file, in engineering units. `force` is as for
        `backup`."""
        return await diff(self, _as_backup(backup), force=flag("force", force))

    async def restore(
        self,
        backup: Backup | str | os.PathLike[str],
        *,
        dry_run: bool = False,
        force: bool = False,
        progress: Callable[[ChangeReport], None] | None = None,
    ) -> ChangeReport:
        """Write what differs from a backup or its file, link settings apart, and read it back.

        A wrong file raises `ConfigError`, and nothing is written. Unless `force`, so does another
        family, a doubtful model, a program or timer under way, another page of programs, or a value
        that is known not to be writable. A failure after that raises `Incomplete`. `progress` gets
        the report before each write, and once more at the end, even on cancellation.
        """
        if progress is not None and not callable(progress):
            raise ConfigError(f"progress is a function that takes a report, and not {progress!r}")
        dry_run, force = flag("dry_run", dry_run), flag("force", force)
        source = _as_backup(backup)
        return await restore(self, source, dry_run=dry_run, force=force, progress=progress)

    def _check_declared(self) -> None:
        if self._declaration.withdrawn:
            raise ConfigError(
                f"{self.name} is no longer declared as {self.profile.name} at {self._unit.label}; "
                "after a reload, take the device from the plant again"
            )

    def _make_write(self, values: Mapping[str, object], options: WriteOptions) -> Write:
        unit, reached = self._unit, self._units.reached_by(self._unit)
        what = f"{self.name} {', '.join(values)}: {unit.label}"
        try:
            if unit.is_broadcast:
                name, value = next(iter(values.items()))  # a block is refused at its first point
                return broadcast_write(
                    self._calls, unit, self.profile, reached, name, value, options, what
                )
            write = point_write(unit, self.profile, values, options)
            check_registers((each for other, each in reached if other is not unit), write, options)
        except InvalidValue as error:
            raise InvalidValue(f"{what}: {error}") from None
        return write

    def _raise_failure(self, selection: Selection, samples: Samples, began: float) -> None:
        for error in samples.values():
            if isinstance(error, Error) and not self._unit.means_absent(error):
                text = f"{self._naming(selection.names)}: {error}"
                for name, need in selection.clearing.items():
                    text += f". As for {name}, {CLEARED}" * may_have_cleared(samples[need])
                raise self._calls.failure(self._unit, error, text, began)

    def _naming(self, points: tuple[str, ...]) -> str:
        return f"{self.name} {', '.join(points[:4])}" + ", ..." * (len(points) > 4)


def declaration_of(device: Device) -> Declaration:
    """What a device stands on, for its bus."""
    device._check_declared()
    return device._declaration


def _as_backup(backup: Backup | str | os.PathLike[str]) -> Backup | str | os.PathLike[str]:
    if not isinstance(backup, Backup | str | os.PathLike):
        raise ConfigError(f"a backup is a Backup or the path of its file, and not {backup!r}")
    return backup
