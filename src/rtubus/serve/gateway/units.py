"""From the unit identifier of a Modbus TCP request to a unit on one of the buses."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from rtubus.bus.bus import Bus
from rtubus.errors import ConfigError
from rtubus.serve.hub import Hub
from rtubus.serve.values import Station
from rtubus.spelling import either, suggest

log = logging.getLogger("rtubus")

_RANGE = r"\s*([0-9]{1,3})\s*(?:-\s*([0-9]{1,3})\s*)?"


class Target(NamedTuple):
    """`station` is None for a unit that the plant does not declare."""

    bus: Bus
    unit: int
    station: Station | None


def unit_table(hub: Hub, only: str | None, mappings: Iterable[str]) -> dict[int, Target]:
    """The targets of one port: the devices of the bus `only`, or else of every bus.

    On a port for every bus, `mappings` come first, and the devices of the buses that they do not
    name keep their own numbers. A number that could mean two devices means neither.
    """
    declared = {(each.bus, each.device.unit): each for each in hub.stations.values()}
    if only is not None:
        chosen = _bus(hub, only)
        return {key[1]: Target(*key, each) for key, each in declared.items() if key[0] is chosen}
    table: dict[int, Target] = {}
    for mapping in mappings:
        ids, name, units = _parse(mapping)
        bus = _bus(hub, name)
        for number, unit in zip(ids, units, strict=True):
            if number in table:
                raise ConfigError(f"unit identifier {number} is mapped twice")
            table[number] = Target(bus, unit, declared.get((bus, unit)))
    mapped = {target.bus for target in table.values()}
    claims = defaultdict(list)
    for (bus, unit), station in declared.items():
        if bus not in mapped:
            claims[unit].append(Target(bus, unit, station))
    shut_out = []
    for number, targets in claims.items():
        if len(targets) == 1 and number not in table:
            table[number] = targets[0]
        else:
            shut_out += targets
    if shut_out:
        log.warning(
            "the gateway cannot reach %d devices on %s, because their unit numbers are not unique; "
            "give --modbus-map, or a port for each bus with --modbus-tcp BUS=HOST:PORT",
            len(shut_out),
            either(sorted({target.bus.name for target in shut_out})),
        )
    return table


def _bus(hub: Hub, name: str) -> Bus:
    if name not in hub.buses:
        raise ConfigError(f"the plant has no bus {name!r}{suggest(name, hub.buses)}")
    return hub.buses[name]


def _parse(mapping: str) -> tuple[range, str, range]:
    match = re.fullmatch(f"{_RANGE}=(.+):{_RANGE}", mapping)
    if not match:
        raise ConfigError(f"{mapping!r} is not a mapping; one looks like 101-132=cold:1-32")
    ids = range(int(match[1]), int(match[2] or match[1]) + 1)
    units = range(int(match[4]), int(match[5] or match[4]) + 1)
    if not all(numbers and numbers[0] >= 1 and numbers[-1] <= 255 for numbers in (ids, units)):
        raise ConfigError(f"{mapping!r}: a range runs upwards, within 1 to 255")
    if len(ids) != len(units):
        raise ConfigError(f"{mapping!r} maps {len(ids)} identifiers to {len(units)} units")
    return ids, match[3].strip(), units
