"""`rtubus demo`."""

import click

from rtubus.cli.commands.poll import watch
from rtubus.cli.commands.serve import ADDRESS, page_settings, serve_plant
from rtubus.cli.demo_line import demo_plant
from rtubus.cli.output import DURATION, format_option, notice
from rtubus.cli.runtime import log_options, run
from rtubus.plant import Plant, open_plant
from rtubus.serve.settings import Address, HttpSettings

USUAL_LENGTH = 15.0


@click.command()
@click.option("--for", "seconds", type=DURATION, help="How long: 15s, or with --serve for ever.")
@click.option(
    "--serve",
    "address",
    type=ADDRESS,
    is_flag=False,
    flag_value=str(HttpSettings().address),
    metavar="[HOST:PORT]",
    help="Serve the status page, JSON and /metrics instead of printing values.",
)
@format_option
@log_options
def demo(seconds: float | None, address: Address | None, form: str) -> None:
    """Poll a simulated bakery: all five controller families on one 9600-baud line.

    The line is a pty on which each byte takes its true time, driven as a serial port would be.
    """
    settings = None if address is None else page_settings(address)
    with demo_plant() as plant:
        families = dict.fromkeys(device.profile.name for device in plant.devices)
        notice(
            f"Polling {len(plant.devices)} simulated controllers ({', '.join(families)}) "
            f"on {plant.buses[0].port}."
        )
        if settings is None:
            run(_demo, plant, USUAL_LENGTH if seconds is None else seconds, form)
        else:
            run(serve_plant, plant, settings, seconds)


async def _demo(plant: Plant, seconds: float, form: str) -> None:
    async with open_plant(plant) as running:
        await watch(running, seconds, form)
