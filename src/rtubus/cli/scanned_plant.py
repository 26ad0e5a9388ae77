"""Turning what a scan found into a plant file, or into more of one."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

from rtubus.cli.output import counted, notice, span
from rtubus.errors import ConfigError, Error
from rtubus.files.saving import check_destination, comment, replace_file
from rtubus.plant import Plant, PlantBus, PlantDevice, load_plant
from rtubus.plant.adding import free_bus_name, with_devices
from rtubus.plant.appending import append_to_file
from rtubus.plant.forecast import forecast
from rtubus.plant.lines import port_identity
from rtubus.plant.saving import plant_text
from rtubus.plant.trial import unlogged
from rtubus.profiles import BUILT_IN, Certainty, load_profile
from rtubus.schedule.unit import ASSUMED_LATENCY
from rtubus.spelling import either
from rtubus.survey.scan import FoundUnit
from rtubus.wire.ports import framing_of
from rtubus.wire.timing import Timing


class ScannedPlant:
    """The file at `path`, which is checked at once so that no scan is wasted on a mistake.

    `known` is what the file holds, if it is to be added to.
    """

    def __init__(self, path: str, *, add: bool, force: bool, profiles: Sequence[str]) -> None:
        self._path, self._add, self._force = path, add, force
        self._sources = {load_profile(name).name: name for name in (*BUILT_IN, *profiles)}
        self.known = self._read()

    def _bus_on(self, port: str) -> PlantBus | None:
        same = (bus for bus in self.known.buses if port_identity(bus.port) == port_identity(port))
        return next(same, None)

    @unlogged()
    def write(self, lines: Sequence[tuple[PlantBus, list[FoundUnit]]]) -> None:
        """Each of `lines` is a port with the settings that it was scanned at, and its units."""
        plant = self.known = self._read()  # someone may have edited it during the scan
        several = len(lines) > 1
        remarks: list[str] = []
        for scanned, found in lines:
            if (bus := self._bus_on(scanned.port)) is None:
                name = free_bus_name(plant)
                baud = Counter(each.baud for each in found).most_common(1)[0][0]
                bus = replace(scanned, name=name if several or plant.buses else "line", baud=baud)
            where = f" of {bus.port}" if several or self.known.buses else ""
            declared = {device.unit: device for device in bus.devices}
            for text in _disagreements(declared, found):
                notice(text)
            strangers = [each for each in found if each.unit not in declared]
            reasons = {each: self._obstacle(each, scanned, bus) for each in strangers}
            remarks += [f"Unit {f.unit}{where} is left out: {r}." for f, r in reasons.items() if r]
            if devices := self._devices([each for each in strangers if not reasons[each]]):
                plant = with_devices(plant, bus, devices, name_the_bus=several)
        for text in remarks:
            notice(text)
        self._save(plant, remarks)

    def _read(self) -> Plant:
        check_destination(self._path)
        if not os.path.lexists(self._path) or self._force:
            return Plant(buses=())
        if not self._add:
            raise ConfigError(
                f"{self._path} exists; give another name, --add to add to it, or --force to "
                "replace it"
            )
        return load_plant(self._path)

    def _obstacle(self, found: FoundUnit, scanned: PlantBus, bus: PlantBus) -> str | None:
        identity = found.identity
        if identity.profile is None or identity.certainty is Certainty.POSSIBLE:
            return identity.note
        profile = load_profile(self._sources[identity.profile])
        own = Timing(found.baud, scanned.parity, scanned.stop_bits)
        if own != (usual := Timing(bus.baud, bus.parity, bus.stop_bits)):
            return f"it runs at {own}, and its line at {usual}"
        if bus.baud not in (profile.bauds or (bus.baud,)):
            return f"{profile.name} does not run at {bus.baud} baud"
        if found.unit > profile.max_unit and (found.unit, framing_of(bus.port)) != (255, "tcp"):
            return f"a {profile.name} has a unit from 1 to {profile.max_unit}"
        return None

    def _devices(self, found: Sequence[FoundUnit]) -> list[PlantDevice]:
        """Those of one profile come together, so that they can share a table."""
        devices = []
        for name in dict.fromkeys(each.identity.profile or "" for each in found):
            alike, source = [f for f in found if f.identity.profile == name], self._sources[name]
            profile = load_profile(source)
            path = None if source in BUILT_IN else Path(source).resolve()
            devices += [
                PlantDevice(name="", unit=f.unit, profile=profile, latency=wait, profile_path=path)
                for f, wait in zip(alike, _latencies(alike), strict=True)
            ]
        return devices

    def _save(self, plant: Plant, remarks: Sequence[str]) -> None:
        path, added = self._path, len(plant.devices) - len(self.known.devices)
        if not self.known.buses:
            if not added:
                raise Error(f"{path} was not written, as it would have no device")
            heading = "".join(
                f"{comment(line)}\n" for line in ("Written by rtubus scan.", *remarks)
            )
            replace_file(path, heading + plant_text(plant))
        elif added:
            append_to_file(path, self.known, plant, remarks)
        else:
            notice(f"{path} is left as it is: there is nothing to add.")
            return
        for bus in (bus for bus in plant.buses if bus not in self.known.buses):
            notice(_summary(bus, set(self.known.devices)))
        if self.known.buses:
            notice(f"{path} gained {counted(added, 'device')}; for a service: rtubus reload {path}")
        else:
            notice(f"{path} has {counted(added, 'device')}; try: rtubus poll {path}")


def _disagreements(
    declared: Mapping[int, PlantDevice], found: Iterable[FoundUnit]
) -> Iterator[str]:
    for each in found:
        device, identity = declared.get(each.unit), each.identity
        if device is None or device.profile_path or identity.certainty is Certainty.POSSIBLE:
            continue
        if identity.model and identity.profile != device.profile.name:
            yield f"{device.name} is declared as {device.profile.name}, but is a {identity.model}."


def _latencies(alike: Sequence[FoundUnit]) -> list[float | None]:
    """What `plan` is to assume, in steps of its default. Only a far slower unit gets its own."""
    measured = [each.median_latency or ASSUMED_LATENCY for each in alike]
    usual = median(measured)
    steps = [round((own if own > 2 * usual else usual) / ASSUMED_LATENCY) for own in measured]
    return [round(min(step * ASSUMED_LATENCY, 2), 3) if step > 1 else None for step in steps]


def _summary(bus: PlantBus, known: set[PlantDevice]) -> str:
    new, line = [each for each in bus.devices if each not in known], forecast(bus)
    periods = sorted({poll.every for each in new for poll in each.polls})
    text = f"{bus.name}: {counted(len(new), 'device')}"
    text += f" polled every {either(map(span, periods))}" if periods else ""
    text += f", load {line.load:.0%}"
    return f"{text}." if line.fits else f"{text}. It does not fit; `rtubus plan` says what would."
