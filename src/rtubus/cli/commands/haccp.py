"""`rtubus haccp`."""

from datetime import timedelta

import click

from rtubus.cli.access import BULK_READING, AnyDevice, Line, on_device
from rtubus.cli.output import Row, counted, format_option, notice, print_rows
from rtubus.cli.several import Round, Task
from rtubus.cli.target import Targets, targets_arguments
from rtubus.controller.haccp import Haccp

COLUMNS = ("number", "type", "start", "minutes", "peak", "peak_quality")


@click.command()
@targets_arguments
@format_option
def haccp(chosen: Targets, form: str) -> None:
    """List the recorded HACCP alarms of a device, or of several.

    H1, L1, H2 and L2 are temperature alarms, bo is a power cut and AL an input's alarm. Times are
    by the device's clock, and `peak` is the worst temperature.
    """
    if not chosen.several:
        print_rows(COLUMNS, rows := on_device(chosen.first, BULK_READING, _rows), form)
        notice(f"{counted(len(rows), 'record')}.")
        return

    async def work(line: Line, task: Task) -> None:
        async with line.device(task.target, BULK_READING) as device:
            task.rows = await _rows(device)
        task.detail = counted(len(task.rows), "record")

    devices = Round(chosen.targets)
    devices.skip_those_without("HACCP log")
    with devices.reporting(COLUMNS, form):
        devices.run("Reading", work)


async def _rows(device: AnyDevice) -> list[Row]:
    return [
        (
            record.number,
            record.type,
            record.start and record.start.isoformat(" "),
            None if record.duration is None else record.duration // timedelta(minutes=1),
            record.peak,
            record.peak_quality,
        )
        for record in await Haccp(device).read()
    ]
