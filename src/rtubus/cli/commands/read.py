"""`rtubus read`."""

import click

from rtubus.bus.reading import select
from rtubus.cli.output import format_option, print_rows
from rtubus.cli.readings import COLUMNS, reading_rows
from rtubus.cli.runtime import run
from rtubus.cli.target import (
    Target,
    as_address,
    as_integer,
    only_for_addresses,
    table_option,
    target_arguments,
)
from rtubus.profiles import Kind, Point, Reading, Table
from rtubus.wire.messages import check_count, check_range, check_unit


@click.command()
@target_arguments
@click.argument("what", nargs=-1, metavar="[POINT... | ADDRESS [COUNT]]")
@click.option("--count", type=int, help="How many registers or bits.  [default: 1]")
@table_option
@format_option
def read(
    target: Target, what: tuple[str, ...], count: int | None, table: str | None, form: str
) -> None:
    """Read points by name, or registers from a wire address. By default, the live points.

    TARGET DEVICE is a port and a unit, or a plant file and a device's name.

    \b
      rtubus read plant.toml oven7 pv setpoint
      rtubus read /dev/ttyUSB0 7 --profile km5 pv
      rtubus read /dev/ttyUSB0 7 0x200 4
    """
    check_unit(target.unit)
    address = as_address(target, what[0]) if what else None
    if address is None:
        only_for_addresses(count=count, table=table)
        _print_points(target, what, form)
        return
    if len(what) == 2 and count is None and (count := as_integer(what[1])) is not None:
        what = what[:1]
    if len(what) > 1:
        raise click.UsageError("give one address and one count, or else the names of points")
    _print_registers(
        target, address, 1 if count is None else count, Table(table or "holding"), form
    )


def _print_points(target: Target, names: tuple[str, ...], form: str) -> None:
    profile = target.require_profile()
    names = names or profile.default_poll
    select(profile, names)  # a wrong name is told before the port is opened

    async def fetch() -> list[Reading]:
        async with target.open() as (_, device):
            return list((await device.read_many(names)).values())

    readings = run(fetch)
    if form == "table":
        rows = [
            (r.point, r.value, r.quality, _meaning(profile.point(r.point), r)) for r in readings
        ]
        print_rows(("point", "value", "quality", ""), rows)
    else:
        print_rows(COLUMNS, reading_rows(readings, form), form)


def _meaning(point: Point, reading: Reading) -> str:
    """A number's unit, or the names of the bits that are set."""
    if point.kind is Kind.BITS and isinstance(reading.value, int):
        return " ".join(name for bit, name in point.bits.items() if reading.value >> bit & 1)
    return point.unit if isinstance(reading.value, int | float) or point.kind is Kind.TIME else ""


def _print_registers(target: Target, address: int, count: int, table: Table, form: str) -> None:
    check_range(address, count)
    check_count(table.read_function, count)

    async def fetch() -> list[int]:
        async with target.open_bus() as bus:
            return await bus.read(target.unit, address, count, table=table)

    values = list(enumerate(run(fetch), address))
    if form != "table":
        print_rows(("address", "value"), values, form)
    elif table in (Table.COIL, Table.DISCRETE):
        print_rows(("address", "value"), [(f"0x{at:04X}", bit) for at, bit in values])
    else:
        rows = [
            (f"0x{at:04X}", word, (word ^ 0x8000) - 0x8000, f"0x{word:04X}") for at, word in values
        ]
        print_rows(("address", "value", "signed", "hex"), rows)
