"""Adding devices to a plant: names that are free, and periods that fit."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from rtubus.plant.forecast import demands, forecast, paused_share
from rtubus.plant.model import DEFAULT_PERIOD, Plant, PlantBus, PlantDevice, PlantPoll
from rtubus.plant.remedies import round_up
from rtubus.profiles.digest import digest

ROOM = 0.8
"""The load at which new periods aim. The rest is for writes, retries and later additions."""
LEAST_SHARE = 0.05
"""What new devices get of a line that has no room left."""
TRIES = 4


def free_bus_name(plant: Plant) -> str:
    """line3 for a plant of two buses, or else the next that is not taken."""
    taken = {bus.name.casefold() for bus in plant.buses}
    return next(name for n in count(len(taken) + 1) if (name := f"line{n}") not in taken)


def with_devices(
    plant: Plant, bus: PlantBus, devices: Sequence[PlantDevice], *, name_the_bus: bool
) -> Plant:
    """The plant with `devices` on `bus`, which is added unless it is one of the plant's.

    Each is named and polled like the first of its profile on the bus, where that name is free and
    the line has room. Otherwise it is called km5_7 or line2_km5_7, and polled for its live points.
    """
    models = {digest(each.profile): each for each in reversed(bus.devices)}
    alike = [models.get(digest(each.profile)) for each in devices]
    taken = {device.name.casefold() for device in plant.devices}

    def are_free(names: list[str]) -> bool:
        return len({name.casefold() for name in names} - taken) == len(names)

    prefixes = _prefixes(bus.name, plain_first=not name_the_bus)
    choices = ([f"{prefix}{d.profile.name}_{d.unit}" for d in devices] for prefix in prefixes)
    names = next(filter(are_free, choices))
    for index, (device, model) in enumerate(zip(devices, alike, strict=True)):
        if model and (name := _name_like(model, device.unit)):
            renamed = [*names[:index], name, *names[index + 1 :]]
            names = renamed if are_free(renamed) else names
    named = [replace(device, name=name) for device, name in zip(devices, names, strict=True)]

    pairs = list(zip(named, alike, strict=True))
    copies = (replace(device, polls=model.polls) for device, model in pairs if model)
    grown = replace(bus, devices=(*bus.devices, *copies))
    if forecast(grown).fits and forecast(grown).periodic_load <= ROOM:
        grown = _polled(grown, [device for device, model in pairs if not model])
    else:
        grown = _polled(bus, named)
    buses = {each.name: each for each in plant.buses} | {bus.name: grown}
    return Plant(buses=tuple(buses.values()))


def _name_like(model: PlantDevice, unit: int) -> str | None:
    """oven24 beside an oven1 at unit 1, and oven09 beside an oven01."""
    if not (number := re.search(rf"(?<!\d)(0*){model.unit}$", model.name)):
        return None
    return model.name[: number.start()] + str(unit).zfill(len(number[0]) if number[1] else 0)


def _prefixes(bus: str, *, plain_first: bool) -> Iterator[str]:
    if plain_first:
        yield ""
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
