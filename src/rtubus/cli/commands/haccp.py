"""`rtubus haccp`."""

from datetime import timedelta

import click

from rtubus.cli.output import counted, format_option, notice, print_rows
from rtubus.cli.target import Target, on_device, target_arguments


@click.command()
@target_arguments
@format_option
def haccp(target: Target, form: str) -> None:
    """List the recorded HACCP alarms.

    H1, L1, H2 and L2 are temperature alarms, bo is a power cut and AL an input's alarm. Times are
    by the device's clock, and `peak` is the worst temperature.
    """
    rows = [
        (
            record.number,
            record.type,
            record.start and record.start.isoformat(" "),
            None if record.duration is None else record.duration // timedelta(minutes=1),
            record.peak,
            record.peak_quality,
        )
        for record in on_device(target, lambda device: device.haccp.read())
    ]
    print_rows(("number", "type", "start", "minutes", "peak", "peak_quality"), rows, form)
    notice(f"{counted(len(rows), 'record')}.")
