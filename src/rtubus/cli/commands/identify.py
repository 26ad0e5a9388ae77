"""`rtubus identify`."""

from dataclasses import astuple, fields

import click

from rtubus.cli.output import format_option, notice, print_rows
from rtubus.cli.runtime import run
from rtubus.cli.target import Target, target_arguments
from rtubus.controller.identity import Identity, is_identifiable
from rtubus.errors import NoReply
from rtubus.schedule.diagnosis import SILENT
from rtubus.survey.scan import scan

WAIT = 1.0


@click.command()
@target_arguments
@format_option
def identify(target: Target, form: str) -> None:
    """Show a unit's model, order code, firmware and serial number, and how sure that is.

    It needs no profile, and only reads.
    """
    bus, declared = target.bus, target.profile
    line = {**bus.options, "baud": bus.baud, "parity": bus.parity, "stop_bits": bus.stop_bits}
    line.setdefault("timeout", WAIT)
    profiles = [declared] if declared and is_identifiable(declared) else []
    found = run(scan, bus.port, [target.unit], profiles=profiles, **line)
    if not found:
        raise NoReply(f"{bus.name}, unit {target.unit}: no reply; {SILENT}")
    identity = found[0].identity
    columns = ["unit", *(field.name for field in fields(Identity))]
    print_rows(columns, [(target.unit, *astuple(identity))], form)
    if profiles and identity.profile != profiles[0].name:
        notice(f"Unit {target.unit} is declared as {profiles[0].name}, and does not read as one.")
