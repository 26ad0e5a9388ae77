"""`rtubus poll`."""

import logging
import os
import sys
from collections import Counter
from operator import attrgetter

import anyio
import click

from rtubus.cli.access import require_own_port
from rtubus.cli.output import DURATION, format_option, notice
from rtubus.cli.runtime import log_options, run, signalled, until_stopped
from rtubus.cli.summary import summary
from rtubus.cli.views import open_view
from rtubus.errors import ConfigError, NoReply
from rtubus.plant import Plant, RunningPlant, load_plant, open_plant
from rtubus.profiles import Quality
from rtubus.wire.ports import socket_address

log = logging.getLogger("rtubus")

GATHERING = 0.025
"""The pause after each write of the output, which costs as much as a few hundred readings."""

_quality = attrgetter("quality")


@click.command()
@click.argument("path", metavar="PLANT")
@click.option("--for", "seconds", type=DURATION, help="Stop after this long, such as 10s.")
@format_option
@click.option("--wait-for-port", is_flag=True, help="Keep trying a port that is missing at first.")
@log_options
def poll(path: str, seconds: float | None, form: str, wait_for_port: bool) -> None:
    """Stream the values that the plant file PLANT asks for, and end with a summary.

    The table is live on a terminal, and a line for each reading elsewhere.
    """
    plant = load_plant(path)
    if not any(device.polls for device in plant.devices):
        raise ConfigError(f"{path}: there is nothing to poll: it has no [[bus.device]] with a poll")
    run(_poll, plant, seconds, form, wait_for_port)


async def _poll(plant: Plant, seconds: float | None, form: str, wait_for_port: bool) -> None:
    for bus in plant.buses:
        if not (wait_for_port or socket_address(bus.port)):  # a gateway may take several clients
            await require_own_port(bus.port, "poll would be a second master")
    async with open_plant(plant, wait_for_port=wait_for_port) as running:
        await watch(running, seconds, form)


async def watch(plant: RunningPlant, seconds: float | None, form: str) -> None:
    """Show the plant's polls for `seconds` or until a signal, and then their summary."""
    qualities: Counter[Quality] = Counter()
    async with open_view(plant, form) as view:
        async with plant.poll() as stream:
            with until_stopped(seconds):
                warned = False
                while readings := await stream.batch():
                    qualities.update(map(_quality, readings))
                    view.put(readings)
                    await view.flush()
                    if stream.dropped and not warned:
                        log.warning("the output is not read in time: readings are being dropped")
                        warned = True
                    await anyio.sleep(GATHERING)
            statistics = plant.statistics()
        readings = await stream.batch()
        qualities.update(map(_quality, readings))
        view.put(readings)
    if not view.complete:
        if os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno()):
            return  # the summary would stall too
        log.warning("the output is not being read: the last readings are lost")
    notice(summary(qualities, statistics))
    if not qualities[Quality.GOOD] and not signalled():
        raise NoReply(
            "no good reading came; check the wiring (A and B swapped?), the baud rate and the "
            "units, or look with `rtubus scan`"
        )
