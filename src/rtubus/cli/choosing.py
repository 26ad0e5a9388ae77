"""The DEVICE argument: which units a name, a pattern or a range stands for."""

import re
from fnmatch import fnmatchcase
from typing import NamedTuple

from rtubus.errors import ConfigError
from rtubus.plant import Plant, PlantBus
from rtubus.plant.units import MAX_UNIT, parse_units
from rtubus.spelling import suggest
from rtubus.wire.messages import BROADCAST
from rtubus.wire.ports import framing_of

ALL = "all"


class Choice(NamedTuple):
    """`several` is about how they were named, so a pattern that matches one device has it too."""

    places: list[tuple[PlantBus, int]]
    several: bool = False


def is_broadcast(bus: PlantBus, unit: int) -> bool:
    """On Modbus TCP, unit 0 is an ordinary unit that answers."""
    return unit == BROADCAST and framing_of(bus.port) == "rtu"


def choose_on_port(bus: PlantBus, text: str) -> Choice:
    """A unit, or units such as 1-5,9."""
    if _is_range(text):
        return Choice([(bus, unit) for unit in parse_units(text, least=_least(bus))], several=True)
    return Choice([(bus, _unit(text))])


def choose_in_plant(plant: Plant, path: str, text: str) -> Choice:
    """A device's name wins over every other meaning. Several come in the plant's order."""
    places = {device.name: (bus, device.unit) for bus in plant.buses for device in bus.devices}
    if text in places:
        return Choice([places[text]])
    bus_name, colon, units = text.rpartition(":")
    if units.isdecimal():
        return Choice([(_bus(plant, path, bus_name, units), _unit(units))])
    if _is_range(units) or (colon and units in (ALL, "*")):
        bus = _bus(plant, path, bus_name, units)
        wanted = parse_units(units, least=_least(bus)) if _is_range(units) else range(MAX_UNIT + 1)
        chosen = {device.name for device in bus.devices if device.unit in wanted}
    elif text == ALL:
        chosen = set(places)
    else:
        chosen = {name for word in text.split(",") for name in _named(list(places), path, word)}
    if not chosen:
        raise ConfigError(f"{path} has no device among {text!r}; `rtubus devices` lists them")
    return Choice([place for name, place in places.items() if name in chosen], several=True)


def _named(names: list[str], path: str, word: str) -> list[str]:
    if word in names:
        return [word]
    if not (found := [name for name in names if fnmatchcase(name, word.strip())]):
        like = "like " * any(mark in word for mark in "*?[")
        raise ConfigError(f"{path} has no device {like}{word!r}{suggest(word, names)}")
    return found


def _least(bus: PlantBus) -> int:
    """A range cannot hold a broadcast."""
    return 1 if is_broadcast(bus, BROADCAST) else 0


def _is_range(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]+(?:(?:[-,\u2013]|\.\.) ?[0-9]+)+", text))


def _bus(plant: Plant, path: str, name: str, units: str) -> PlantBus:
    buses = {bus.name: bus for bus in plant.buses}
    if name in buses:
        return buses[name]
    if name:
        raise ConfigError(f"{path} has no bus {name!r}{suggest(name, buses)}")
    if len(buses) > 1:
        raise ConfigError(
            f"{path} has several buses; say which, as in {plant.buses[0].name}:{units}"
        )
    return plant.buses[0]


def _unit(text: str) -> int:
    if not (text.isdecimal() and len(text) < 9 and int(text) <= MAX_UNIT):
        raise ConfigError(
            f"after a port comes a unit from 0 to {MAX_UNIT}, or units such as 1-5, not {text!r}; "
            "a device's name needs a plant file"
        )
    return int(text)
