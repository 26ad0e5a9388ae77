"""Plant files for tests."""

from contextlib import contextmanager

import rtubus
from rtubus.cli.simulation import simulated
from rtubus.plant.saving import plant_text

METER = """
name = "meter"
point = [
  { name = "volts", address = 0, decimals = 1, unit = "V" },
  { name = "offset", address = 1, access = "rw" },
  { name = "label", address = 2, type = "text", registers = 2 },
  { name = "reset", address = 4, access = "w", command = true },
  { name = "relay", address = 0, table = "coil", access = "rw" },
]
"""


def bus(*devices, name="line", port=None, baud=38400, more=""):
    """The text of a [[bus]]. Each device is the text of its keys."""
    head = (
        f'[[bus]]\nname = "{name}"\nport = "{port or f"/nowhere/{name}"}"\nbaud = {baud}\n{more}\n'
    )
    return head + "".join(f"[[bus.device]]\n{device}\n" for device in devices)


def device(units, *polls, profile="km5", name="oven{unit}", more=""):
    """Each poll is (points, every) or (points, every, priority), the points parted by spaces."""
    tables = ", ".join(
        f'{{ points = {points.split()}, every = {every}, priority = "{(*rest, "normal")[0]}" }}'
        for points, every, *rest in polls
    )
    poll = f"poll = [{tables}]" if polls else ""
    return f'name = "{name}"\nunits = "{units}"\nprofile = "{profile}"\n{more}\n{poll}'


def save(folder, *buses, name="plant.toml"):
    (folder / "meter.toml").write_text(METER)
    (folder / name).write_text("".join(buses), encoding="utf-8")
    return folder / name


def load(folder, *buses):
    return rtubus.load_plant(save(folder, *buses))


@contextmanager
def on_ptys(folder, *buses):
    """Simulate the buses. Gives a plant file that points at them, and the simulation."""
    with simulated(load(folder, *buses)) as simulation:
        yield save(folder, plant_text(simulation.plant)), simulation
