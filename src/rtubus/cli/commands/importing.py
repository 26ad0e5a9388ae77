"""`rtubus import`."""

import codecs
import os
from typing import Any

import click

from rtubus.cli.output import counted, notice, printable
from rtubus.cli.streams import tell
from rtubus.errors import ConfigError
from rtubus.files.saving import check_destination, replace_file
from rtubus.profiles import Table
from rtubus.profiles.importing import Options, import_list


def _choice(*words: str) -> click.Choice[str]:
    return click.Choice(words, case_sensitive=False)


def _encoding(context: click.Context, option: click.Parameter, name: str | None) -> str | None:
    try:
        "a".encode(name or "utf-8")
    except (LookupError, ValueError):
        raise click.BadParameter(f"{name!r} is not known; give one such as cp1250 or gbk") from None
    return name and codecs.lookup(name).name


@click.command("import")
@click.argument("file")
@click.option("--output", "-o", metavar="PROFILE", required=True, help="The profile to write.")
@click.option(
    "--addresses",
    type=_choice("wire", "one-based", "reference"),
    help="How a table counts its first register: as 0, as 1, or as 30001 and 40001.",
)
@click.option("--table", type=_choice(*(t.value for t in Table)), help="For rows that do not say.")
@click.option(
    "--word-order",
    type=_choice("big", "little"),
    help="Whether a number of several registers has its high or its low word first.",
)
@click.option(
    "--factors",
    type=_choice("multiply", "divide", "power"),
    help="What a table's factor does: whether tenths are written 0.1, 10 or -1.",
)
@click.option("--device", help="The name or the unit of the one to take, if there are several.")
@click.option("--encoding", callback=_encoding, help="The code page, if the file is not Unicode.")
@click.option("--force", is_flag=True, help="Replace PROFILE if it exists.")
def import_(file: str, output: str, force: bool, **options: Any) -> None:
    """Turn a register list into a profile.

    FILE is a vendor's table saved as CSV, modpoll's CSV, a Telegraf configuration or Home
    Assistant's YAML. What had to be assumed, and each row that was left out, is printed and stands
    at the top of the profile.
    """
    if check_destination(output).exists():
        if os.path.exists(file) and os.path.samefile(file, output):
            raise ConfigError(f"{output}: this is the list itself; give the profile another name")
        if not force:
            raise ConfigError(f"{output}: it exists already; give --force to replace it")
    draft = import_list(file, Options(**options))
    replace_file(output, draft.text)
    for assumption in draft.assumptions:
        tell(printable(f"assumed: {assumption}"))
    for omission in draft.omissions:
        tell(printable(f"left out: {omission}"))
    points = [point for point in draft.profile.points.values() if point.bit is None]
    writable = sum(point.writable for point in points)
    notice(f"Wrote {output}: {counted(len(points), 'point')}, {writable} of them writable.")
