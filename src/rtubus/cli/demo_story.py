"""What `rtubus demo --serve` has to show: an invented past, which ends with a door left open."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rtubus.plant import Plant
from rtubus.plant.model import PlantDevice, PlantPoll
from rtubus.record import EventKind, write_record
from rtubus.record.rows import NewEvent, NewReading
from rtubus.sim import Controller

SETPOINTS = {
    "oven1": 180,
    "oven2": 220,
    "oven3": 250,
    "prover": 35,
    "fryer": 175,
    "boiler": 90,
    "cold7": 4,
    "cold8": -18,
}
WARM_ROOM, WARMTH = "cold7", 12.4
ALARMS = {"alarms2": (1 << 3, 40), "alarms": (1 << 9, 20)}
"""The warm room's door and its high temperature: each bit, and the minutes since it was set."""
MINUTES, DOOR_OPENED = 8 * 60, 45
SILENT_OVEN, SILENCE = "oven2", range(170, 190)


def begin(name: str, controller: Controller) -> None:
    """Put a simulated device where its past ends."""
    if name == WARM_ROOM:
        controller.set("pv", WARMTH)
        for point, (bit, _) in ALARMS.items():
            controller.set(point, bit)
    else:
        controller.set("pv", SETPOINTS[name] - 0.5)
        controller.process = True


def with_all_alarms(plant: Plant) -> Plant:
    """The plain demo leaves out each device's second alarm word, to keep its table narrow."""

    def watched(device: PlantDevice) -> PlantDevice:
        word = "alarms2" if "alarms2" in device.profile else "status"
        return replace(device, polls=(*device.polls, PlantPoll(points=(word,), every=4)))

    (bus,) = plant.buses
    return Plant(buses=(replace(bus, devices=tuple(map(watched, bus.devices))),))


def write_past(plant: Plant, path: Path) -> None:
    now, (bus,) = time.time(), plant.buses
    write_record(
        path,
        (
            row
            for ago in range(MINUTES, 0, -1)
            for device in bus.devices
            for row in _minute(now - 60 * ago, ago, bus.name, device)
        ),
    )


def _minute(
    when: float, ago: int, bus: str, device: PlantDevice
) -> Iterator[NewReading | NewEvent]:
    name = device.name
    if name == SILENT_OVEN and ago in SILENCE:
        if ago == SILENCE[-1]:
            yield NewEvent(when, EventKind.OFFLINE, bus, name)
            yield when, bus, name, "pv", None, "offline"
        return
    if name == SILENT_OVEN and ago == SILENCE[0] - 1:
        yield NewEvent(when, EventKind.ONLINE, bus, name)
    pv = SETPOINTS[name] + 0.8 * math.sin(ago / 6) * math.cos(ago / 47 + device.unit)
    if name == WARM_ROOM:
        if ago < DOOR_OPENED:
            pv += (WARMTH - pv) * (1 - (ago / DOOR_OPENED) ** 2)
        for point, (bit, since) in ALARMS.items():
            if ago in (MINUTES, since):
                yield when, bus, name, point, bit if ago == since else 0, "good"
    yield when, bus, name, "pv", round(pv, 1), "good"
    if ago == MINUTES:
        yield when, bus, name, "setpoint", SETPOINTS[name], "good"
