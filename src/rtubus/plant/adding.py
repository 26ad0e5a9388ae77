"""Adding devices to a plant: names that are free, and periods that fit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count

from rtubus.plant.forecast import demands, forecast, paused_share
from rtubus.plant.model import DEFAULT_PERIOD, Plant, PlantBus, PlantDevice, PlantPoll
from rtubus.plant.remedies import round_up

ROOM = 0.8
"""The load at which new periods aim. The rest is for writes, retries and later additions."""
LEAST_SHARE = 0.05
"""What new devices get of a line that has no room left."""
TRIES = 4


def free_name(stem: str, taken: Iterable[str]) -> str:
    """The first of stem1, stem2 and so on that is not taken, in any letter case."""
    folded = {name.casefold() for name in taken}
    return next(name for n in count(1) if (name := f"{stem}{n}").casefold() not in folded)


def with_devices(
    plant: Plant, bus: PlantBus, devices: Sequence[PlantDevice], *, name_the_bus: bool
) -> Plant:
    """The plant with `devices` on `bus`, which is added unless it is one of the plant's.

    Each device is named, as in km5_7 or line2_km5_7, and polled for its profile's live points.
    """
    taken = {device.name.casefold() for device in plant.devices}
    prefixes = _prefixes(bus.name, plain_first=not name_the_bus)
    named = (
        [replace(each, name=f"{prefix}{each.profile.name}_{each.unit}") for each in devices]
        for prefix in prefixes
    )
    free = next(each for each in named if taken.isdisjoint(d.name.casefold() for d in each))
    grown = _polled(bus, free)
    buses = [grown if each.name == bus.name else each for each in plant.buses]
    return Plant(buses=(*buses, *[grown] * (bus not in plant.buses)))


def _prefixes(bus: str, *, plain_first: bool) -> Iterator[str]:
    yield from [""] * plain_first
    bus = bus.replace("{", "").replace("}", "")[:40]
    yield f"{bus}_"
    yield from (f"{bus}_{number}_" for number in count(2))


def _polled(bus: PlantBus, devices: Sequence[PlantDevice]) -> PlantBus:
    """With the shortest round period, from a second up, at which the line has room for them."""

    def polled(device: PlantDevice, every: float) -> PlantDevice:
        points = device.profile.default_poll
        return replace(device, polls=(PlantPoll(points=points, every=every),) if points else ())

    def at(every: float, beside: tuple[PlantDevice, ...]) -> PlantBus:
        return replace(bus, devices=(*beside, *(polled(each, every) for each in devices)))

    alone, room = at(1.0, ()), max(ROOM - sum(demands(bus)), LEAST_SHARE)
    period = round_up(max(sum(demands(alone)) / room, paused_share(alone) / ROOM, DEFAULT_PERIOD))
    periods = [period]
    while len(periods) < TRIES and forecast(bus).fits:
        periods.append(round_up(periods[-1] * 1.5))
    candidates = [at(period, bus.devices) for period in periods]
    return next((each for each in candidates if forecast(each).fits), candidates[0])
