"""The demo's simulator. It has a process of its own, so drawing the table cannot delay a reply."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rtubus.cli import demo_story
from rtubus.cli.output import notice
from rtubus.cli.simulation import line_counts, simulated, simulated_line
from rtubus.errors import PortLost
from rtubus.plant import Plant, PlantBus, load_plant
from rtubus.sim import Controller, Line

PLANT = Path(__file__).with_name("demo.toml")


@contextmanager
def demo_plant(*, with_story: bool = False) -> Iterator[Plant]:
    """The demo's plant, pointed at its simulated line. Ends by telling what the line saw."""
    # In a session of its own it misses the terminal's Ctrl-C, and ends when its stdin does.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, *["story"] * with_story],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        assert process.stdout is not None
        try:
            (bus,) = load_plant(PLANT).buses
            if not (port := process.stdout.readline().strip()):
                raise PortLost("the simulator did not start")
            yield Plant(buses=(replace(bus, port=port),))
        finally:
            counts, _ = process.communicate()
        notice(f"The simulator saw {counts.strip()}")


def _line(bus: PlantBus) -> Line:
    line = simulated_line(bus)
    for device, controller in zip(bus.devices, line.devices, strict=True):
        assert isinstance(controller, Controller)
        controller.set("setpoint", demo_story.SETPOINTS[device.name])
        if "story" in sys.argv:
            demo_story.begin(device.name, controller)
    return line


def _serve() -> None:
    with simulated(load_plant(PLANT), line_of=_line) as simulation:
        (port,) = simulation.ports.values()
        print(port.name, flush=True)
        sys.stdin.read()
        print(line_counts(port), flush=True)


if __name__ == "__main__":
    try:
        _serve()
    except BrokenPipeError:  # the demo was killed
        sys.stdout = sys.stderr
