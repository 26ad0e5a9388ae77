"""`rtubus demo`."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from rtubus.cli.commands.poll import watch
from rtubus.cli.commands.serve import ADDRESS, page_settings, serve_plant
from rtubus.cli.demo_line import demo_plant
from rtubus.cli.demo_story import with_all_alarms, write_past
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
    with ExitStack() as stack:
        if address is not None:
            record = Path(stack.enter_context(TemporaryDirectory(prefix="rtubus-")), "demo.db")
            settings = page_settings(address, record)
        plant = stack.enter_context(demo_plant(with_story=address is not None))
        families = dict.fromkeys(device.profile.name for device in plant.devices)
        notice(
            f"Polling {len(plant.devices)} simulated controllers ({', '.join(families)}) "
            f"on {plant.buses[0].port}."
        )
        if address is None:
            run(_demo, plant, USUAL_LENGTH if seconds is None else seconds, form)
        else:
            write_past(plant, record)
            notice("Their last eight hours are invented, so that the page has trends to show.")
            run(serve_plant, with_all_alarms(plant), settings, seconds)


async def _demo(plant: Plant, seconds: float, form: str) -> None:
    async with open_plant(plant) as running:
        await watch(running, seconds, form)
