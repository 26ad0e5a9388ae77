"""`rtubus program`."""

from dataclasses import astuple, fields

import click

from rtubus.cli.access import BULK_READING, BULK_WRITING, READING, WRITING, AnyDevice, on_device
from rtubus.cli.changes import dry_run_option, print_report
from rtubus.cli.output import format_option, print_rows, print_text
from rtubus.cli.target import Target, target_arguments
from rtubus.controller.program_file import load_program, program_text
from rtubus.controller.programs import Programs, ProgramState

ACTIONS = ("status", "read", "write", "run", "hold", "reset")


@click.command()
@target_arguments
@click.argument("action", type=click.Choice(ACTIONS, case_sensitive=False), default="status")
@click.argument("file", required=False)
@click.option("--number", type=int, help="Which program.  [default: the active one]")
@dry_run_option
@click.option("--force", is_flag=True, help="Write even while a program is under way.")
@format_option
def program(
    target: Target,
    action: str,
    file: str | None,
    number: int | None,
    dry_run: bool,
    force: bool,
    form: str,
) -> None:
    """Show, read, write, run, hold or reset a ramp/soak program.

    \b
      rtubus program plant.toml oven1 read --number 2 > firing.toml
      rtubus program plant.toml oven2 write firing.toml --number 1
      rtubus program plant.toml oven2 run --number 1

    On a km5 it works on the current page of programs, and names it.
    """
    if action == "write" and file is None:
        raise click.UsageError("write needs the program's FILE")
    if action != "write" and (file is not None or dry_run or force):
        raise click.UsageError("FILE, --dry-run and --force go only with write")
    if number is not None and action not in ("read", "write", "run"):
        raise click.UsageError(f"{action} is about the active program, and takes no --number")

    async def command(device: AnyDevice) -> ProgramState:
        programs = Programs(device)
        if action == "run":
            return await programs.run(number)
        calls = {"status": programs.state, "hold": programs.hold, "reset": programs.reset}
        return await calls[action]()

    if file is not None:
        new = load_program(file)
        report = on_device(
            target,
            BULK_READING if dry_run else BULK_WRITING,
            lambda device: Programs(device).write(new, number, dry_run=dry_run, force=force),
        )
        print_report(report, form)
    elif action == "read":
        found = on_device(target, BULK_READING, lambda device: Programs(device).read(number))
        print_text(program_text(found))
    else:
        state = on_device(target, READING if action == "status" else WRITING, command)
        print_rows([field.name for field in fields(state)], [astuple(state)], form)
