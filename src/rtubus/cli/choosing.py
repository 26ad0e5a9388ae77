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
    if text.isdecimal() and len(text) < 9 and int(text) <= MAX_UNIT:
        return Choice([(bus, int(text))])
    if _are_units(text) and not text.isdecimal():
        return Choice([(bus, unit) for unit in parse_units(text, least=_least(bus))], several=True)
    raise ConfigError(
        f"after a port comes a unit from 0 to {MAX_UNIT}, or units such as 1-5, not {text!r}; "
        "a device's name needs a plant file"
    )


def choose_in_plant(plant: Plant, path: str, text: str) -> Choice:
    """A device's name wins over every other meaning. Several come in the plant's order."""
    places = {device.name: (bus, device.unit) for bus in plant.buses for device in bus.devices}
    if text in places:
        return Choice([places[text]])
    terms = _terms(text)
    bus_name, _, unit = text.rpartition(":")
    if unit.isdecimal() and len(terms) == 1:  # it need not be in the plant
        (number,) = parse_units(unit, least=0)
        return Choice([(_bus(plant, path, bus_name, unit), number)])
    chosen = {name for term in terms for name in _names_for(plant, path, term)}
    if not chosen:
        raise ConfigError(f"{path} has no device among {text!r}; `rtubus devices` lists them")
    return Choice([place for name, place in places.items() if name in chosen], several=True)


def _terms(text: str) -> list[str]:
    """Split at commas, but not among the units of one bus: ovens:1-5,9 is one term."""
    terms: list[str] = []
    for word in filter(None, map(str.strip, text.split(","))):
        if terms and _are_units(word) and _are_units(terms[-1].rpartition(":")[2]):
            terms[-1] += f",{word}"
        else:
            terms.append(word)
    return terms


def _names_for(plant: Plant, path: str, term: str) -> list[str]:
    names = [device.name for device in plant.devices]
    bus_name, colon, units = term.rpartition(":")
    if term in names:
        return [term]
    if term.casefold() == ALL:
        return names
    if colon and units.casefold() in (ALL, "*"):
        return [device.name for device in _bus(plant, path, bus_name, units).devices]
    if _are_units(units):
        bus = _bus(plant, path, bus_name, units)
        wanted = parse_units(units, least=_least(bus))
        return [device.name for device in bus.devices if device.unit in wanted]
    if found := [name for name in names if fnmatchcase(name, term)]:
        return found
    if (bus_name := bus_name or term) in (bus.name for bus in plant.buses):
        hint = f"; for the devices of that bus, write '{bus_name}:*' or {bus_name}:1-5"
    else:
        hint = suggest(term, names)
    like = "like " if any(mark in term for mark in "*?[") else ""
    raise ConfigError(f"{path} has no device {like}{term!r}{hint}")


def _least(bus: PlantBus) -> int:
    """A range cannot hold a broadcast."""
    return 1 if is_broadcast(bus, BROADCAST) else 0


def _are_units(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]+(?:(?:[-,\u2013]|\.\.) ?[0-9]+)*", text))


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
