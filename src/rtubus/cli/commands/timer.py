"""`rtubus timer`."""

from dataclasses import astuple, fields

import click

from rtubus.cli.access import READING, SETTING, WRITING, AnyDevice, on_device
from rtubus.cli.output import format_option, notice, print_rows
from rtubus.cli.target import Target, target_arguments
from rtubus.controller.timer import Timer, TimerState

ACTIONS = ("status", "set", "run", "hold", "reset")


@click.command()
@target_arguments
@click.argument("action", type=click.Choice(ACTIONS, case_sensitive=False), default="status")
@click.option("--function", help="As the point timer.function takes it.")
@click.option("--time-unit", metavar="hh.mm|mm.ss|SSS.d", help="A new one needs both times.")
@click.option("--time1", metavar="TIME", help="Such as 01:30, or seconds in SSS.d.")
@click.option("--time2", metavar="TIME", help="The same, or off, or inf.")
@click.option("--force", is_flag=True, help="Set it even while it is under way.")
@format_option
def timer(target: Target, action: str, force: bool, form: str, **settings: str | None) -> None:
    """Show, set, run, hold or reset the timer.

    \b
      rtubus timer plant.toml oven3 set --function i.d.A --time1 01:30
      rtubus timer plant.toml oven3 run
    """
    if (action == "set") != any(value is not None for value in settings.values()):
        raise click.UsageError("set goes together with --function, --time-unit, --time1 or --time2")

    async def command(device: AnyDevice) -> TimerState:
        timer = Timer(device)
        if action == "set":
            for note in (await timer.write(force=force, **settings)).notes:
                notice(note)
        calls = {"run": timer.run, "hold": timer.hold, "reset": timer.reset}
        return await calls.get(action, timer.read)()

    state = on_device(target, {"status": READING, "set": SETTING}.get(action, WRITING), command)
    print_rows([field.name for field in fields(state)], [astuple(state)], form)
