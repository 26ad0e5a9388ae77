"""What `read` and `write` share: telling a wire address from a point's name."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from rtubus.cli.target import Target
from rtubus.profiles import Table

F = TypeVar("F", bound=Callable[..., Any])


def as_integer(text: str) -> int | None:
    """The number in decimal or 0x text. Leading zeros do not make it octal."""
    match = re.fullmatch(r"[-+]?(?:(0x)[0-9a-f]{1,20}|[0-9]{1,20})", text.strip(), re.IGNORECASE)
    return int(text, 16 if match[1] else 10) if match else None


def as_address(target: Target, text: str) -> int | None:
    """The wire address that `text` is, unless it is a point's name."""
    return None if target.profile is not None and text in target.profile else as_integer(text)


def table_option(command: F) -> F:
    choice = click.Choice([table.value for table in Table], case_sensitive=False)
    return click.option("--table", type=choice, help="For an address.  [default: holding]")(command)


def only_for_addresses(**options: object) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise click.UsageError(f"--{name} goes with an address, and not with named points")
