"""From a plant file to a `Plant`, checking its entries against each other and their profiles."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from rtubus.errors import ConfigError
from rtubus.files import Document, FileTable, KeyPath, read_document, sound_part
from rtubus.plant.lines import port_identity
from rtubus.plant.model import Plant, PlantBus, PlantDevice
from rtubus.plant.polls import read_polls
from rtubus.plant.schema import BusEntry, DeviceEntry, PlantFile, given, tables_under
from rtubus.plant.units import MAX_UNIT, format_units
from rtubus.profiles import BUILT_IN, Profile, load_profile
from rtubus.spelling import either
from rtubus.wire.ports import framing_of, socket_address

MAX_BUSES = 128
MAX_DEVICES = 10_000
MAX_POLLS = 64
"""For each device."""
MAX_POINTS = 200_000
"""Polled points in the whole plant."""
MAX_MISTAKES = 200
"""After so many the checks stop: each "did you mean" takes time."""

DEFAULT_NAME = "{bus}-{unit}"
_FIELD = re.compile(r"\{(?:bus|unit(?::(0[1-3])d?)?)\}", re.IGNORECASE)
_BUS_FIELDS = {"name", "port", "baud", "parity", "stop_bits", "device"}
_DEVICE_FIELDS = {"name", "unit", "units", "profile", "poll", "latency"}


def read_plant(path: str | os.PathLike[str]) -> Plant:
    document = read_document(path, "plant file")
    builder = _Builder(document)
    try:
        builder.check_size()
        document.validate(PlantFile)
        plant = builder.build()
    except _Enough:
        pass
    else:
        if not document.problems:
            return plant
    raise ConfigError([*document.problems, *builder.profile_problems])


class _Enough(Exception):
    """A limit is passed, and checking on would only take long."""


class _Line(NamedTuple):
    """What a bus asks of its devices. `baud` is None if it is not known."""

    where: KeyPath
    name: str
    baud: int | None
    tcp: bool


class _Builder:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._buses = tables_under(document.data, "bus")
        self._profiles: dict[str | Path, Profile | str] = {}
        self._claims: dict[tuple[object, ...], KeyPath] = {}
        self._devices = self._points = self._mistakes = 0
        self.profile_problems: list[str] = []

    def check_size(self) -> None:
        self._limit((), len(self._buses), MAX_BUSES, "buses")
        entries = sum(len(tables_under(bus, "device")) for bus in self._buses)
        self._limit((), entries, MAX_DEVICES, "devices")

    def build(self) -> Plant:
        if not self._buses:
            self._problem((), "there is no [[bus]] in it")
        numbered = enumerate(self._buses, 1)
        return Plant(buses=tuple(self._bus(table, f"bus{number}") for number, table in numbered))

    def _bus(self, table: dict[str, Any], default_name: str) -> PlantBus:
        entry = sound_part(BusEntry, table, "device")
        name = entry.name or default_name
        self._claim(("bus", name), (*entry.where, "name"), f"the name {name!r}")
        self._require(entry, table, "port")
        tcp = entry.port is not None and self._check_port(entry, entry.port) == "tcp"
        line = _Line(entry.where, name, entry.baud, tcp)
        if "baud" not in entry.given and (line.tcp or given(table, "baud")):
            line = line._replace(baud=None)
        devices = [each for row in tables_under(table, "device") for each in self._entry(row, line)]
        return PlantBus(
            name=name,
            port=entry.port or "",
            baud=entry.baud,
            parity=entry.parity[0].upper(),
            stop_bits=entry.stop_bits,
            options=_options(entry, _BUS_FIELDS),
            devices=tuple(devices),
        )

    def _check_port(self, entry: BusEntry, port: str) -> str | None:
        """Returns its framing, unless its name is wrong."""
        where = (*entry.where, "port")
        try:
            address = socket_address(port)
        except ConfigError as error:
            self._problem(where, str(error))
            return None
        self._claim(("port", port_identity(port)), where, f"the port {port}")
        for key, value in entry.given.items():
            if key.startswith("rs485") and value is not False:
                if address:
                    self._problem((*entry.where, key), "is for serial ports, not for a converter")
                elif not entry.rs485:
                    self._problem((*entry.where, key), "takes effect only with rs485 = true")
        return framing_of(port)

    def _entry(self, table: dict[str, Any], line: _Line) -> list[PlantDevice]:
        """The devices of one [[bus.device]]."""
        entry = sound_part(DeviceEntry, table, "poll")
        self._require(entry, table, "profile")
        units, units_at = self._units(entry, table, line.where)
        names = self._names(entry, table, units, line.name)
        profile, path = self._profile(entry)
        if profile is None:
            return []
        self._check_line(line, profile, entry.where, units, units_at)
        tables = tables_under(table, "poll")
        self._limit((*entry.where, "poll"), len(tables), MAX_POLLS, "polls of one device")
        polls = read_polls(entry.where, table, profile, self._problem)
        self._points += len(units) * sum(len(poll.points) for poll in polls)
        self._limit(entry.where, self._points, MAX_POINTS, "polled points")
        options = _options(entry, _DEVICE_FIELDS)
        return [
            PlantDevice(
                name=name,
                unit=unit,
                profile=profile,
                polls=polls,
                latency=entry.latency,
                options=options,
                profile_path=path,
            )
            for unit, name in zip(units, names, strict=True)
        ]

    def _check_line(
        self, line: _Line, profile: Profile, where: KeyPath, units: Sequence[int], units_at: KeyPath
    ) -> None:
        if 0 in units and not line.tcp:
            self._problem(
                units_at,
                f"a unit is from 1 to {MAX_UNIT}; 0 is for broadcasts, except on a tcp:// port",
            )
        # A Modbus TCP device answers at 255, whatever its range on a serial line.
        beyond = [u for u in units if u > profile.max_unit and not (line.tcp and u == MAX_UNIT)]
        if beyond:
            self._problem(
                units_at,
                f"a {profile.name} has a unit from 1 to {profile.max_unit}, "
                f"not {format_units(beyond)}",
            )
        if line.baud is not None and profile.bauds and line.baud not in profile.bauds:
            self._problem(
                (*where, "profile"),
                f"{profile.name} runs at {either(map(str, profile.bauds))} baud, "
                f"and this bus is set to {line.baud}",
            )

    def _units(
        self, entry: DeviceEntry, table: dict[str, Any], bus: KeyPath
    ) -> tuple[tuple[int, ...], KeyPath]:
        where = (*entry.where, "units" if entry.units else "unit")
        if given(table, "unit") and given(table, "units"):
            self._problem(where, "give unit or units, not both")
        elif not given(table, "unit") and not given(table, "units"):
            self._problem(where, 'this key is missing; give unit = 7 or units = "1-32"')
        units = entry.units or (() if entry.unit is None else (entry.unit,))
        self._devices += len(units)
        self._limit(where, self._devices, MAX_DEVICES, "devices")
        taken = [unit for unit in units if ("unit", bus, unit) in self._claims]
        if taken:
            what = f"unit {format_units(taken)} of this bus"
            self._claim(("unit", bus, taken[0]), where, what)
        for unit in units:
            self._claims.setdefault(("unit", bus, unit), where)
        return tuple(unit for unit in units if unit not in taken), where

    def _names(
        self, entry: DeviceEntry, table: dict[str, Any], units: tuple[int, ...], bus: str
    ) -> list[str]:
        pattern, where = entry.name or DEFAULT_NAME, (*entry.where, "name")
        names = [_fill(pattern, bus, unit) for unit in units]
        if re.search("[{}]", _FIELD.sub("", pattern)):
            self._problem(where, "only {unit}, {unit:02} and {bus} may stand in braces")
        elif len(set(names)) < len(names):
            self._problem(where, f'several units need a name each, as in "{pattern}{{unit}}"')
        elif entry.name or not given(table, "name"):
            for name in names:
                if not self._claim(("device", name), where, f"the name {name!r}"):
                    break
        return names

    def _profile(self, entry: DeviceEntry) -> tuple[Profile | None, Path | None]:
        if entry.profile is None:
            return None, None
        source = self._profile_source(entry.profile)
        if source not in self._profiles:
            try:
                self._profiles[source] = load_profile(source)
            except ConfigError as error:
                if isinstance(source, Path) and os.path.isfile(source):
                    self.profile_problems += error.problems
                    self._profiles[source] = f"{source} has mistakes, which are listed below"
                else:
                    self._profiles[source] = str(error)
        profile = self._profiles[source]
        if isinstance(profile, str):
            self._problem((*entry.where, "profile"), profile)
            return None, None
        return profile, source.absolute() if isinstance(source, Path) else None

    def _profile_source(self, text: str) -> str | Path:
        if text.casefold() in BUILT_IN:
            return text
        path = self._document.path.parent / text.replace("\\", "/")
        return path if re.search(r"[./\\]", text) or os.path.isfile(path) else text

    def _require(self, entry: FileTable, table: dict[str, Any], key: str) -> None:
        if not given(table, key):
            self._problem((*entry.where, key), "this key is missing")

    def _claim(self, thing: tuple[object, ...], where: KeyPath, what: str) -> bool:
        first = self._claims.setdefault(thing, where)
        if first != where:
            self._problem(where, f"{what} is already taken at {self._document.locate(first)}")
        return first == where

    def _limit(self, where: KeyPath, count: int, most: int, what: str) -> None:
        if count > most:
            self._problem(where, f"too many {what}: the limit is {most:,}")
            raise _Enough

    def _problem(self, where: KeyPath, message: str) -> None:
        self._document.problem(where, message)
        self._mistakes += 1
        if self._mistakes > MAX_MISTAKES:
            raise _Enough


def _options(entry: FileTable, but: set[str]) -> Mapping[str, Any]:
    return MappingProxyType({key: value for key, value in entry.given.items() if key not in but})


def _fill(pattern: str, bus: str, unit: int) -> str:
    def field(match: re.Match[str]) -> str:
        return bus if match[0].casefold() == "{bus}" else format(unit, match[1] or "")

    return _FIELD.sub(field, pattern)
