"""Running a plant, and changing it while it runs."""

import os
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from weakref import WeakSet

import anyio

from rtubus.bus.bus import Bus, units_of
from rtubus.bus.device import Device
from rtubus.bus.loop import Loop
from rtubus.bus.polling import Polls, PollStream, Subscription, polls_of
from rtubus.errors import ConfigError
from rtubus.plant.building import read_plant
from rtubus.plant.changes import PlantChanges, changes_between, with_profiles_of
from rtubus.plant.lines import Line, Lines, Opening, Port, port_identity
from rtubus.plant.model import Plant, PlantDevice, PlantPoll
from rtubus.schedule.statistics import BusStatistics
from rtubus.spelling import suggest
from rtubus.tasks import in_thread, plain_task_group


def load_plant(path: str | os.PathLike[str]) -> Plant:
    """Read a plant file and the profiles that it names. No port is opened.

    Raises `ConfigError` with every mistake in them, each with its file, line and key.
    """
    if not isinstance(path, str | os.PathLike):
        raise ConfigError(f"a plant file is given by its path, and not by {path!r}")
    return read_plant(path)


class RunningPlant:
    """Made by `open_plant`. `buses` and `devices` go by their names, in the file's order.

    A reload gives `plant`, `buses` and `devices` new values, all in one step. `path` is the plant
    file that was read last, if any was.
    """

    def __init__(self, lines: Lines, path: Path | None, *, wait_for_port: bool) -> None:
        self.plant = Plant(buses=())
        self.buses: Mapping[str, Bus] = {}
        self.devices: Mapping[str, Device] = {}
        self._lines, self.path, self._wait_for_port = lines, path, wait_for_port
        self._open: dict[str, Line] = {}
        self._ports: dict[str, Port] = {}
        self._bus_of: dict[str, Bus] = {}
        self._streams: WeakSet[Polls] = WeakSet()
        self._subscribed: dict[tuple[Device, tuple[PlantPoll, ...]], list[Subscription]] = {}
        self._followers: list[Callable[[], None]] = []
        self._loop, self._reloading = Loop("the plant"), anyio.Lock()

    def bus_of(self, device: str) -> Bus:
        """The bus of the device with this name. Raises `ConfigError` if there is none."""
        if device not in self._bus_of:
            hint = suggest(str(device), self.devices)
            raise ConfigError(f"the plant has no device {device!r}{hint}")
        return self._bus_of[device]

    def poll(self, *, lasting: bool = False) -> PollStream:
        """All the polls of the plant in one stream. Enter it with `async with`.

        The stream follows each reload, and ends with the plant. If there is nothing to poll now,
        it ends at once, unless it is `lasting`.
        """
        lasting = lasting or any(device.polls for device in self.plant.devices)
        polls = Polls(self._subscriptions(), lasting=lasting and not self._lines.ended)
        self._streams.add(polls)
        return PollStream(polls)

    def statistics(self) -> dict[str, BusStatistics]:
        """A frozen snapshot of each bus."""
        return {name: bus.statistics() for name, bus in self.buses.items()}

    async def reload(
        self,
        plant: Plant | str | os.PathLike[str] | None = None,
        *,
        ports: Mapping[str, Port] | None = None,
    ) -> PlantChanges:
        """Change to another plant or plant file; without one, read the last file again.

        What did not change keeps its periods, its statistics and its objects. A bus takes another
        `timeout`, `retries`, `turnaround`, `max_queued` or `max_wait` as it runs; for any other
        setting or port, it is closed and opened again. `ports` adds to those of `open_plant`.

        Mistakes in the files raise `ConfigError`, and a port that cannot be opened raises
        `PortLost`, unless it may be waited for. The plant is then as it was.
        """
        self._lines.check_open()
        self._loop.check()
        if (source := self.path if plant is None else plant) is None:
            raise ConfigError("the plant was not opened from a file; give reload a plant or a path")
        async with self._reloading:
            old = self.plant
            if isinstance(source, Plant):
                new = with_profiles_of(old, source)
            else:  # off the loop, so that no poll waits for it
                new = await in_thread(lambda: with_profiles_of(old, load_plant(source)))
            with anyio.CancelScope(shield=True):
                changed = await self._change_to(new, ports or {})
            if not isinstance(source, Plant):
                self.path = Path(source).absolute()
            has_port = {n: self.buses[n].statistics(units=False).connected for n in changed}
            return changes_between(old, new, has_port)

    async def _change_to(self, plant: Plant, more_ports: Mapping[str, Port]) -> list[str]:
        """Returns the names of the buses that it opened or gave other settings."""
        names, ports = [bus.name for bus in plant.buses], {**self._ports, **more_ports}
        for name in more_ports:
            if name not in names:
                raise ConfigError(f"the plant has no bus {name!r}{suggest(str(name), names)}")
        wanted = [
            Opening.of(bus, ports.get(bus.name, bus.port), self._wait_for_port)
            for bus in plant.buses
        ]
        kept = {name: line for name, line in self._open.items() if line.opening in wanted}
        leaving = [line for name, line in self._open.items() if name not in kept]
        coming = [opening for opening in wanted if opening.name not in kept]
        holders = {port_identity(line.opening.port): line for line in leaving}
        blocked = {o.name: holders.get(port_identity(o.port)) for o in coming}
        # Free ports go first: if one fails, nothing that runs has been touched.
        opened = await self._lines.open(o for o in coming if not blocked[o.name])
        try:
            if in_the_way := [line for line in blocked.values() if line]:
                opened |= await self._swap(in_the_way, [o for o in coming if blocked[o.name]])
        except BaseException:
            await self._lines.close(list(opened.values()))
            raise
        retuned = [o for o in wanted if o.name in kept and o.tuning != kept[o.name].opening.tuning]
        for opening in retuned:
            kept[opening.name].retune(opening)
        self._ports = ports
        self._adopt(plant, kept | opened)
        await self._lines.close(leaving)
        return [opening.name for opening in wanted if opening in (*coming, *retuned)]

    async def _swap(self, old: list[Line], new: list[Opening]) -> dict[str, Line]:
        """Open `new` on the ports of `old`. If that fails, the old buses are opened again."""
        self._open = {name: line for name, line in self._open.items() if line not in old}
        self._update_streams()
        try:
            await self._lines.close(old)
            return await self._lines.open(new)
        except BaseException:
            await self._lines.close(old)
            again = await self._lines.open(replace(x.opening, wait_for_port=True) for x in old)
            self._adopt(self.plant, self._open | again)
            raise

    def _adopt(self, plant: Plant, lines: dict[str, Line]) -> None:
        """Make `plant` the one that runs, on lines that are open. Nothing here awaits."""
        before = {(self._bus_of[each.name], each.unit): each for each in self.plant.devices}
        buses = {bus.name: lines[bus.name].bus for bus in plant.buses}
        bus_of = {each.name: buses[bus.name] for bus in plant.buses for each in bus.devices}
        devices = {}
        for each in plant.devices:
            bus = bus_of[each.name]
            if (old := before.pop((bus, each.unit), None)) and _declares_the_same(old, each):
                devices[each.name] = self.devices[each.name]
            else:
                units_of(bus).reset(each.unit, each.profile)
                devices[each.name] = bus.device(
                    each.unit, each.profile, name=each.name, **each.options
                )
        self._drop_readings_of_moved(devices)
        self.plant, self._open, self._bus_of = plant, lines, bus_of
        self.buses, self.devices = MappingProxyType(buses), MappingProxyType(devices)
        for follower in self._followers:
            follower()
        self._update_streams()
        for bus, unit in before:
            if bus in buses.values():
                units_of(bus).forget(unit)

    def _drop_readings_of_moved(self, devices: Mapping[str, Device]) -> None:
        """A reading that waits in a stream must not pass for one of its name's new device."""
        moved = {
            name
            for name, old in self.devices.items()
            if (new := devices.get(name)) and (old.unit, old.profile) != (new.unit, new.profile)
        }
        for polls in self._streams if moved else ():
            kept = [reading for reading in polls.buffer if reading.device not in moved]
            polls.buffer.clear()
            polls.buffer.extend(kept)

    def _update_streams(self) -> None:
        if streams := [polls for polls in self._streams if not polls.ended]:
            subscriptions = self._subscriptions()
            for polls in streams:
                polls.replace(subscriptions)

    def _subscriptions(self) -> list[Subscription]:
        """An unchanged device's are kept: making thousands again would hold up the loop."""
        before, self._subscribed = self._subscribed, {}
        for bus in self.plant.buses:
            for each in bus.devices if bus.name in self._open else ():
                key = self.devices[each.name], each.polls
                self._subscribed[key] = before.get(key) or _subscribe(self.buses[bus.name], *key)
        return [each for own in self._subscribed.values() for each in own]


def _subscribe(bus: Bus, device: Device, polls: tuple[PlantPoll, ...]) -> list[Subscription]:
    streams = (bus.poll(device, **vars(poll)) for poll in polls)
    return [each for stream in streams for each in polls_of(stream).subscriptions]


def _declares_the_same(old: PlantDevice, new: PlantDevice) -> bool:
    return (old.name, old.profile, old.options) == (new.name, new.profile, new.options)


def follow_reloads(plant: RunningPlant, follower: Callable[[], None]) -> None:
    """Have `follower` called as soon as a reload has changed the plant's attributes, before any
    new poll gives a reading. It is for the rest of the package, and not public."""
    plant._followers.append(follower)


@asynccontextmanager
async def open_plant(
    plant: Plant | str | os.PathLike[str],
    *,
    wait_for_port: bool = False,
    ports: Mapping[str, Port] | None = None,
) -> AsyncIterator[RunningPlant]:
    """Own every line of a plant, or of a plant file, for the length of an `async with` block.

    `ports` maps a bus's name to a port, or a `rtubus.sim.Line`, to use in place of its own.
    One `PortLost` names every port that cannot be opened; with `wait_for_port` they are tried
    again in the background instead, while the other buses work.
    """
    path = None
    if not isinstance(plant, Plant):
        source, plant = plant, load_plant(plant)
        path = Path(source).absolute()
    streams: WeakSet[Polls] = WeakSet()
    try:
        async with plain_task_group() as group:
            lines = Lines(group)
            try:
                running = RunningPlant(lines, path, wait_for_port=bool(wait_for_port))
                streams = running._streams
                await running._change_to(plant, ports or {})
                yield running
            finally:
                lines.end()
    finally:
        for polls in streams:
            polls.end()
