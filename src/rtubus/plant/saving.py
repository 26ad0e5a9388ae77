"""From a `Plant` back to the text of a plant file."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from rtubus.files.saving import literal, table
from rtubus.plant.model import Plant, PlantBus, PlantDevice, PlantPoll
from rtubus.plant.units import format_units

Keys = dict[str, object]


def plant_text(plant: Plant) -> str:
    """A file that `load_plant` reads as `plant`, wherever it is saved."""
    return "\n".join(["format = 1\n", *map(bus_text, plant.buses)])


def bus_text(bus: PlantBus, bus_key: str = "bus", device_key: str = "device") -> str:
    keys = {
        "name": bus.name,
        "port": bus.port,
        "baud": bus.baud,
        "parity": None if bus.parity == "N" else bus.parity,
        "stop_bits": None if bus.stop_bits == 1 else bus.stop_bits,
    }
    devices = device_text(bus.devices, f"{bus_key}.{device_key}")
    return table(f"[[{bus_key}]]", {**keys, **bus.options}) + "\n" * bool(devices) + devices


def device_text(devices: Sequence[PlantDevice], heading: str = "bus.device") -> str:
    tables = []
    for keys, polls in device_keys(devices):
        lines = "".join(f"\n  {literal(poll)}," for poll in polls) + "\n" * bool(polls)
        tables.append(table(f"[[{heading}]]", keys) + f"poll = [{lines}]\n")
    return "\n".join(tables)


def device_keys(devices: Sequence[PlantDevice]) -> Iterator[tuple[Keys, list[Keys]]]:
    """The keys of a table, and of its polls, for each run of devices that are alike."""
    for kind, alike in groupby(devices, _without_unit):
        first, *others = alike
        units = format_units(device.unit for device in (first, *others))
        keys = {
            "name": kind.name if others else first.name,
            "units" if others else "unit": units if others else first.unit,
            "profile": str(kind.profile_path or kind.profile.name),
            "latency": kind.latency,
        }
        yield {**keys, **kind.options}, list(map(_poll, kind.polls))


def _without_unit(device: PlantDevice) -> PlantDevice:
    return replace(device, name=re.sub(f"{device.unit}$", "{unit}", device.name), unit=0)


def _poll(poll: PlantPoll) -> Keys:
    keys = {"points": poll.points, "every": poll.every, "priority": poll.priority.name.lower()}
    return {**keys, "follow": poll.follow or None}
