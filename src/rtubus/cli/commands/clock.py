"""`rtubus clock`."""

from datetime import datetime

import click

from rtubus.bus.device import Device
from rtubus.cli.output import format_option, print_rows
from rtubus.cli.target import Target, on_device, target_arguments

LAYOUTS = [f"%Y-%m-%d{middle}%H:%M{end}" for middle in " T" for end in ("", ":%S")]


@click.command()
@target_arguments
@click.argument("action", type=click.Choice(["read", "set"], case_sensitive=False), default="read")
@click.argument("time", type=click.DateTime(LAYOUTS), metavar="[TIME]", required=False)
@format_option
def clock(target: Target, action: str, time: datetime | None, form: str) -> None:
    """Read the clock, or set it to TIME or to this computer's local time.

    \b
      rtubus clock plant.toml cold1
      rtubus clock plant.toml cold1 set
      rtubus clock plant.toml cold1 set "2027-03-28 06:00"

    `ahead` is the seconds by which the clock is ahead of this computer.
    """
    if time is not None and action != "set":
        raise click.UsageError("TIME goes only with set")

    async def command(device: Device) -> tuple[str, int]:
        found = await (device.clock.set(time) if action == "set" else device.clock.read())
        ahead = found - datetime.now().replace(microsecond=0)
        return found.isoformat(), int(ahead.total_seconds())

    print_rows(("time", "ahead"), [on_device(target, command)], form)
