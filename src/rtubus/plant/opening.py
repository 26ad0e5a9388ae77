"""Opening every bus of a plant."""

import os
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from types import MappingProxyType

import anyio

from rtubus.bus.bus import Bus
from rtubus.bus.device import Device
from rtubus.bus.opening import open_bus
from rtubus.bus.polling import PollStream, merge_streams
from rtubus.errors import ConfigError, PortLost
from rtubus.plant.building import read_plant
from rtubus.plant.model import Plant, PlantBus
from rtubus.schedule.statistics import BusStatistics
from rtubus.spelling import suggest
from rtubus.tasks import plain_task_group
from rtubus.wire.virtual import VirtualLine

Port = str | os.PathLike[str] | VirtualLine


def load_plant(path: str | os.PathLike[str]) -> Plant:
    """Read a plant file and the profiles that it names. No port is opened.

    Raises `ConfigError` with every mistake in them, each with its file, line and key.
    """
    return read_plant(path)


class RunningPlant:
    """Made by `open_plant`. `buses` and `devices` go by their names, in the file's order."""

    def __init__(self, plant: Plant, buses: Mapping[str, Bus]) -> None:
        self.plant = plant
        self.buses: Mapping[str, Bus] = MappingProxyType(dict(buses))
        devices = {
            each.name: buses[bus.name].device(
                each.unit, each.profile, name=each.name, **each.options
            )
            for bus in plant.buses
            for each in bus.devices
        }
        self.devices: Mapping[str, Device] = MappingProxyType(devices)
        self._bus_of = {each.name: buses[bus.name] for bus in plant.buses for each in bus.devices}

    def bus_of(self, device: str) -> Bus:
        """The bus of the device with this name. Raises `ConfigError` if there is none."""
        if device not in self._bus_of:
            raise ConfigError(f"the plant has no device {device!r}{suggest(device, self.devices)}")
        return self._bus_of[device]

    def poll(self) -> PollStream:
        """All the polls of the plant in one stream. Enter it with `async with`."""
        return merge_streams(
            self._bus_of[device.name].poll(
                self.devices[device.name], poll.points, every=poll.every, priority=poll.priority
            )
            for device in self.plant.devices
            for poll in device.polls
        )

    def statistics(self) -> dict[str, BusStatistics]:
        """A frozen snapshot of each bus."""
        return {name: bus.statistics() for name, bus in self.buses.items()}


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
    if not isinstance(plant, Plant):
        plant = load_plant(plant)
    ports, names = ports or {}, [bus.name for bus in plant.buses]
    for name in ports:
        if name not in names:
            raise ConfigError(f"the plant has no bus {name!r}{suggest(str(name), names)}")
    holders = {
        bus.name: _Holder(_open(bus, ports.get(bus.name, bus.port), wait_for_port))
        for bus in plant.buses
    }
    async with plain_task_group() as group:
        try:
            for holder in holders.values():
                group.start_soon(holder.hold)
            for holder in holders.values():
                await holder.settled.wait()
            if errors := [holder.error for holder in holders.values() if holder.error]:
                kind = PortLost if all(isinstance(e, PortLost) for e in errors) else ConfigError
                raise kind("\n".join(map(str, errors)))
            yield RunningPlant(plant, {name: holder.bus for name, holder in holders.items()})
        finally:
            for holder in holders.values():
                holder.life.cancel()


def _open(bus: PlantBus, port: Port, wait_for_port: bool) -> AbstractAsyncContextManager[Bus]:
    options = dict(bus.options)
    if wait_for_port:
        options["wait_for_port"] = True
    if not isinstance(port, str | os.PathLike):
        options.pop("driver", None)
    name = None if bus.name == port else bus.name
    return open_bus(
        port, bus.baud, parity=bus.parity, stop_bits=bus.stop_bits, name=name, **options
    )


class _Holder:
    """Holds a bus open from a task of its own, so that no slow port delays another."""

    bus: Bus

    def __init__(self, opening: AbstractAsyncContextManager[Bus]) -> None:
        self._opening = opening
        self.error: PortLost | ConfigError | None = None
        self.settled = anyio.Event()
        # Shielded, so that a cancelled block can still use the bus as it cleans up.
        self.life = anyio.CancelScope(shield=True)

    async def hold(self) -> None:
        with self.life:
            async with AsyncExitStack() as stack:
                try:
                    self.bus = await stack.enter_async_context(self._opening)
                except (PortLost, ConfigError) as error:
                    self.error = error
                self.settled.set()
                await anyio.sleep_forever()
