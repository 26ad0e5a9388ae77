"""`rtubus events`."""

import click

from rtubus.cli.access import BULK_READING, SETTING, AnyDevice, on_device
from rtubus.cli.output import format_option, print_rows
from rtubus.cli.target import Target, target_arguments
from rtubus.controller.events import Event, Events, read_event

WORDS = {"list": 0, "set": 3, "off": 0}
"""How many words follow the number, for each action."""


@click.command()
@target_arguments
@click.argument("action", type=click.Choice(list(WORDS), case_sensitive=False), default="list")
@click.argument("number", type=int, required=False)
@click.argument("words", nargs=-1, metavar="[DAY HH:MM TYPE]")
@format_option
def events(
    target: Target, action: str, number: int | None, words: tuple[str, ...], form: str
) -> None:
    """List the scheduled events, set one, or switch one off.

    \b
      rtubus events plant.toml cold1 set 3 monday_to_friday 06:30 defrost
      rtubus events plant.toml cold1 off 3

    \b
    DAY:  monday to sunday, daily, monday_to_friday, monday_to_saturday, weekend
    TYPE: switch_on, standby, aux_on, aux_off, defrost, eco, normal
    """
    if len(words) != WORDS[action] or (number is None) != (action == "list"):
        raise click.UsageError("give list, or set NUMBER DAY HH:MM TYPE, or off NUMBER")
    new = None
    if words:
        time = click.DateTime(["%H:%M"]).convert(words[1], None, click.get_current_context())
        new = Event(day=words[0], hour=time.hour, minute=time.minute, type=words[2])

    async def command(device: AnyDevice) -> dict[int, Event]:
        events = Events(device)
        if number is None:
            return await events.read()
        await (events.write(number, new) if new else events.disable(number))
        return {number: await read_event(device, number)}

    rows = [
        (n, e.day, None if None in (e.hour, e.minute) else f"{e.hour:02}:{e.minute:02}", e.type)
        for n, e in on_device(target, BULK_READING if number is None else SETTING, command).items()
    ]
    print_rows(("number", "day", "time", "type"), rows, form)
