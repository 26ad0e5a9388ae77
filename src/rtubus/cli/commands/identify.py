"""`rtubus identify`."""

from dataclasses import astuple, fields, replace

import click

from rtubus.cli.access import Line, on_line
from rtubus.cli.output import format_option, notice, print_rows
from rtubus.cli.several import Round, Task
from rtubus.cli.target import Targets, targets_arguments
from rtubus.controller.identity import NOT_READY, Identity, is_identifiable
from rtubus.errors import NoReply
from rtubus.schedule.diagnosis import SILENT

COLUMNS = ("unit", *(field.name for field in fields(Identity)))


@click.command()
@targets_arguments
@format_option
def identify(chosen: Targets, form: str) -> None:
    """Show a unit's model, order code, firmware and serial number, and how sure that is.

    It needs no profile, and only reads. `all` lists every device of a plant.
    """
    if chosen.several:
        devices = Round(chosen.targets)
        with devices.reporting(COLUMNS, form):
            devices.run("Identifying", _identify, at_once=1)
        return
    task = Task(chosen.first)
    on_line(task.target, lambda line: _identify(line, task))
    print_rows(COLUMNS, task.rows, form)
    if task.detail:
        notice(task.detail)


async def _identify(line: Line, task: Task) -> None:
    target = task.target
    if target.profile and not is_identifiable(target.profile):
        target = replace(target, profile=None)
    if not (found := await line.identify(target)):
        raise NoReply(f"{target.bus.name}, unit {target.unit}: no reply; {SILENT}")
    identity = found[0].identity
    task.rows = [(target.unit, *astuple(identity))]
    if target.profile and identity.note != NOT_READY and identity.profile != target.profile.name:
        task.detail = (
            f"Unit {target.unit} is declared as {target.profile.name}, and does not read as one."
        )
