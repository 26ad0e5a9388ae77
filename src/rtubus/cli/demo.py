"""`rtubus demo`."""

import click

from rtubus.cli.demo_line import demo_plant
from rtubus.cli.output import DURATION, format_option, notice
from rtubus.cli.poll import watch
from rtubus.cli.running import log_options, run
from rtubus.plant import Plant, open_plant


@click.command()
@click.option("--for", "seconds", type=DURATION, default="15s", show_default=True, help="How long.")
@format_option
@log_options
def demo(seconds: float, form: str) -> None:
    """Poll a simulated bakery: all five controller families on one 9600-baud line.

    The line is a pty on which each byte takes its true time, driven as a serial port would be.
    """
    with demo_plant() as plant:
        families = dict.fromkeys(device.profile.name for device in plant.devices)
        notice(
            f"Polling {len(plant.devices)} simulated controllers ({', '.join(families)}) "
            f"on {plant.buses[0].port}."
        )
        run(_demo, plant, seconds, form)


async def _demo(plant: Plant, seconds: float, form: str) -> None:
    async with open_plant(plant) as running:
        await watch(running, seconds, form)
