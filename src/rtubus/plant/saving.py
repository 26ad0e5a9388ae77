"""From a `Plant` back to the text of a plant file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from rtubus.files.saving import literal, table
from rtubus.plant.model import Plant, PlantDevice, PlantPoll
from rtubus.plant.units import format_units


def plant_text(plant: Plant) -> str:
    """A file that `load_plant` reads as `plant`, wherever it is saved."""
    tables = ["format = 1\n"]
    for bus in plant.buses:
        keys = {
            "name": bus.name,
            "port": bus.port,
            "baud": bus.baud,
            "parity": None if bus.parity == "N" else bus.parity,
            "stop_bits": None if bus.stop_bits == 1 else bus.stop_bits,
        }
        tables.append(table("[[bus]]", {**keys, **bus.options}))
        tables += _device_tables(bus.devices)
    return "\n".join(tables)


def _device_tables(devices: tuple[PlantDevice, ...]) -> Iterator[str]:
    for kind, alike in groupby(devices, _without_unit):
        first, *others = alike
        units = format_units(device.unit for device in (first, *others))
        keys = {
            "name": kind.name if others else first.name,
            "units" if others else "unit": units if others else first.unit,
            "profile": str(kind.profile_path or kind.profile.name),
            "latency": kind.latency,
        }
        polls = "".join(f"\n  {_poll(poll)}," for poll in kind.polls)
        end = "\n" if polls else ""
        yield table("[[bus.device]]", {**keys, **kind.options}) + f"poll = [{polls}{end}]\n"


def _without_unit(device: PlantDevice) -> PlantDevice:
    return replace(device, name=re.sub(f"{device.unit}$", "{unit}", device.name), unit=0)


def _poll(poll: PlantPoll) -> str:
    keys = {"points": poll.points, "every": poll.every, "priority": poll.priority.name.lower()}
    return literal({**keys, "follow": poll.follow or None})
