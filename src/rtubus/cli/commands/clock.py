"""`rtubus clock`."""

from datetime import datetime, timedelta
from time import monotonic

import click

from rtubus.cli.access import READING, SETTING, AnyDevice, Line, on_device
from rtubus.cli.output import Row, format_option, print_rows
from rtubus.cli.several import Round, Task, yes_option
from rtubus.cli.target import Targets, targets_arguments
from rtubus.controller.clock import Clock

LAYOUTS = [f"%Y-%m-%d{middle}%H:%M{end}" for middle in " T" for end in ("", ":%S")]
COLUMNS = ("time", "ahead")


@click.command()
@targets_arguments
@click.argument("action", type=click.Choice(["read", "set"], case_sensitive=False), default="read")
@click.argument("time", type=click.DateTime(LAYOUTS), metavar="[TIME]", required=False)
@yes_option
@format_option
def clock(chosen: Targets, action: str, time: datetime | None, yes: bool, form: str) -> None:
    """Read the clock, or set it to TIME or to this computer's local time.

    \b
      rtubus clock plant.toml cold1
      rtubus clock plant.toml all set
      rtubus clock plant.toml cold1 set "2027-03-28 06:00"

    `ahead` is the seconds by which the clock is ahead of this computer. Setting several devices to
    a TIME asks first.
    """
    if time is not None and action != "set":
        raise click.UsageError("TIME goes only with set")
    use, started = SETTING if action == "set" else READING, monotonic()

    async def command(device: AnyDevice) -> Row:
        if action == "set":  # TIME is as of the start, however long a device waits for its turn
            found = await Clock(device).set(
                time and time + timedelta(seconds=monotonic() - started)
            )
        else:
            found = await Clock(device).read()
        ahead = found - datetime.now().replace(microsecond=0)
        return found.isoformat(), int(ahead.total_seconds())

    async def work(line: Line, task: Task) -> None:
        async with line.device(task.target, use) as device:
            task.rows = [await command(device)]

    if not chosen.several:
        print_rows(COLUMNS, [on_device(chosen.first, use, command)], form)
        return
    devices = Round(chosen.targets)
    devices.skip_those_without("clock")
    if time is not None and not yes:
        for task in devices.waiting:
            task.rows = [(time.isoformat(),)]
        devices.ask(("new time",), "Set")
        started = monotonic()
    with devices.reporting(COLUMNS, form):
        devices.run("Setting" if action == "set" else "Reading", work)
