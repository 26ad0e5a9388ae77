"""`rtubus write`."""

import re
from collections.abc import Awaitable, Callable

import click

from rtubus.bus.writing import check_order
from rtubus.cli.output import format_option, notice, print_rows
from rtubus.cli.runtime import run
from rtubus.cli.streams import tell
from rtubus.cli.target import (
    Target,
    as_address,
    as_integer,
    only_for_addresses,
    table_option,
    target_arguments,
)
from rtubus.errors import InvalidValue
from rtubus.profiles import Point, Profile
from rtubus.wire.messages import BROADCAST, as_bits, as_words

Rows = list[tuple[object, ...]]

BITS = {"on": 1, "true": 1, "off": 0, "false": 0}
NEGATIVE = r"(?=-[.,]?\d)"


class _TakesNegatives(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # With a space before it, click does not take -18 for an option.
        return super().parse_args(ctx, [re.sub(f"^{NEGATIVE}", " ", arg) for arg in args])


@click.command(cls=_TakesNegatives)
@target_arguments
@click.argument("what", nargs=-1, required=True, metavar="POINT VALUE... | ADDRESS VALUE...")
@table_option
@click.option("--function", type=int, help="For an address: 5, 6, 15 or 16.")
@click.option("--force", is_flag=True, help="Allow dangerous points, such as the unit's address.")
@click.option("--verify", is_flag=True, help="Read back, and fail on a difference.")
@click.option("--if-changed", is_flag=True, help="Read first, and send only what differs.")
@format_option
def write(
    target: Target,
    what: tuple[str, ...],
    table: str | None,
    function: int | None,
    force: bool,
    verify: bool,
    if_changed: bool,
    form: str,
) -> None:
    """Write points by name, or registers from a wire address. Unit 0 is a broadcast.

    TARGET DEVICE is a port and a unit, or a plant file and a device's name.

    \b
      rtubus write plant.toml cold3 setpoint -18.5
      rtubus write /dev/ttyUSB0 7 --profile km5 SPLL=0 SPHL=300
      rtubus write /dev/ttyUSB0 7 0x2802 40 41
    """
    words = [re.sub(f"^ {NEGATIVE}", "", word) for word in what]
    address = as_address(target, words[0])

    async def write_points(values: dict[str, str]) -> Rows:
        async with target.open() as (_, device):
            results = await device.write_many(
                values, force=force, verify=verify, if_changed=if_changed
            )
        return [(name, result.value) for name, result in results.items()]

    async def write_registers(address: int, values: tuple[int, ...]) -> Rows:
        async with target.open_bus() as bus:
            result = await bus.write(
                target.unit,
                address,
                values,
                table=table or "holding",
                function=function,
                force=force,
                verify=verify,
                if_changed=if_changed,
            )
        return [(f"0x{address:04X}" if form == "table" else address, len(values), result.value)]

    if address is None:
        only_for_addresses(table=table, function=function)
        values = _named_values(target.require_profile(), words)
        print_rows(("point", "result"), _send(write_points, values), form)
    else:
        numbers = _raw_values(words[1:], bits=table == "coil")
        print_rows(("address", "count", "result"), _send(write_registers, address, numbers), form)
    if target.unit == BROADCAST:
        notice("No device acknowledges a broadcast: read them to be sure.")


def _send(main: Callable[..., Awaitable[Rows]], *arguments: object) -> Rows:
    try:
        return run(main, *arguments)
    except SystemExit:
        tell("The write may have gone out: read the device to learn.")
        raise


def _named_values(profile: Profile, words: list[str]) -> dict[str, str]:
    """Pair up POINT VALUE and POINT=VALUE, and check all that can be before the port is opened."""
    values: dict[str, str] = {}
    seen: set[Point] = set()
    rest = iter(words)
    for word in rest:
        name, joined, text = word.partition("=")
        point = profile.point(name)
        if (value := text if joined else next(rest, None)) is None:
            raise click.UsageError(f"{name} needs a value")
        if point in seen:
            raise click.UsageError(f"{point.name} is given twice")
        try:
            point.check(value)
        except InvalidValue as error:
            if name == point.name:
                raise
            raise InvalidValue(f"{name}: {error}") from None
        seen.add(point)
        values[name] = value
    check_order(profile, values)
    return values


def _raw_values(words: list[str], *, bits: bool) -> tuple[int, ...]:
    if not words:
        raise click.UsageError("an address needs at least one value")
    values = []
    for word in words:
        value = BITS.get(word.strip().lower(), as_integer(word)) if bits else as_integer(word)
        if value is None:
            raise InvalidValue(f"an address takes whole numbers, in decimal or 0x, not {word!r}")
        values.append(value)
    return as_bits(values) if bits else as_words(values)
