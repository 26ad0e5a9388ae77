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

ANY_UNIT = (0, 255)
"""The identifiers of clients that expect one device at an address, and cannot name a unit."""
_RANGE = r"\s*([0-9]{1,3})\s*(?:-\s*([0-9]{1,3})\s*)?"


class Target(NamedTuple):
    """`station` is None for a unit that the plant does not declare."""

    bus: Bus
    unit: int
    station: Station | None


class UnitTable:
    """The targets of one port: the devices of the bus `only`, or else of every bus.

    On a port for every bus, `mappings` come first, and the devices of the buses that they do not
    name keep their own numbers. A number that could mean two devices means neither. On a port for
    one bus, devices keep their numbers, and only its maps of `ANY_UNIT` count.
    """

    def __init__(self, hub: Hub, only: str | None, mappings: Iterable[str]) -> None:
        self._hub, self._only = hub, only
        self._mapped: dict[int, tuple[str, int]] = {}
        if only is not None:
            _check_bus(hub, only)
        for ids, bus, units in map(_parse, mappings):
            _check_bus(hub, bus)
            for number, unit in zip(ids, units, strict=True):
                if only is None or (bus == only and number in ANY_UNIT):
                    if number in self._mapped:
                        raise ConfigError(f"unit identifier {number} is mapped twice")
                    self._mapped[number] = bus, unit
        self._build()

    def get(self, number: int) -> Target | None:
        if self._stations is not self._hub.stations:  # the plant was reloaded
            self._build()
        return self._targets.get(number)

    def _build(self) -> None:
        self._stations, buses = self._hub.stations, self._hub.buses
        declared = {
            (each.bus.name, each.device.unit): Target(each.bus, each.device.unit, each)
            for each in self._stations.values()
        }
        self._targets = {
            number: declared.get((bus, unit)) or Target(buses[bus], unit, None)
            for number, (bus, unit) in self._mapped.items()
            if bus in buses
        }
        named = {bus for bus, _ in self._mapped.values()}
        if self._only is None:
            self._add_unique(target for (bus, _), target in declared.items() if bus not in named)
        else:
            named.add(self._only)
            self._targets |= {u: each for (bus, u), each in declared.items() if bus == self._only}
        for bus in sorted(named - buses.keys()):
            log.warning("the gateway names the bus %r, which the plant no longer has", bus)

    def _add_unique(self, targets: Iterable[Target]) -> None:
        claims, shut_out = defaultdict(list), []
        for target in targets:
            claims[target.unit].append(target)
        for number, claimants in claims.items():
            if len(claimants) == 1 and number not in self._mapped:
                self._targets[number] = claimants[0]
            else:
                shut_out += claimants
        if shut_out:
            log.warning(
                "the gateway cannot reach %d devices on %s, because their unit numbers are not "
                "unique; give --modbus-map, or a port for each bus with --modbus-tcp BUS=HOST:PORT",
                len(shut_out),
                either(sorted({target.bus.name for target in shut_out})),
            )


def _check_bus(hub: Hub, name: str) -> None:
    if name not in hub.buses:
        raise ConfigError(f"the plant has no bus {name!r}{suggest(name, hub.buses)}")


def _parse(mapping: str) -> tuple[range, str, range]:
    match = re.fullmatch(f"{_RANGE}=(.+):{_RANGE}", mapping)
    if not match:
        raise ConfigError(f"{mapping!r} is not a mapping; one looks like 101-132=cold:1-32")
    ids = range(int(match[1]), int(match[2] or match[1]) + 1)
    units = range(int(match[4]), int(match[5] or match[4]) + 1)
    if not (ids and units and ids[-1] <= 255 and units[0] >= 1 and units[-1] <= 255):
        raise ConfigError(
            f"{mapping!r}: a range runs upwards, within 1 to 255; an identifier may also be 0"
        )
    if len(ids) != len(units):
        raise ConfigError(f"{mapping!r} maps {len(ids)} identifiers to {len(units)} units")
    return ids, match[3].strip(), units
