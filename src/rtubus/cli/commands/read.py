"""`rtubus read`."""

from collections.abc import Sequence

import click

from rtubus.bus.reading import select
from rtubus.cli.access import READING, Line, on_line
from rtubus.cli.output import Row, format_option, print_rows
from rtubus.cli.readings import COLUMNS, reading_rows
from rtubus.cli.several import Round, Task
from rtubus.cli.target import (
    Target,
    Targets,
    as_address,
    as_integer,
    only_for_addresses,
    table_option,
    targets_arguments,
)
from rtubus.errors import ConfigError
from rtubus.profiles import Kind, Point, Profile, Reading, Table
from rtubus.wire.messages import check_count, check_range, check_unit


@click.command()
@targets_arguments
@click.argument("what", nargs=-1, metavar="[POINT... | ADDRESS [COUNT]]")
@click.option("--count", type=int, help="How many registers or bits.  [default: 1]")
@table_option
@format_option
def read(
    chosen: Targets, what: tuple[str, ...], count: int | None, table: str | None, form: str
) -> None:
    """Read points by name, or registers from a wire address. By default, the live points.

    TARGET DEVICE is a port and a unit, or a plant file and a device's name. For several devices,
    write all, 'oven*' or ovens:1-5.

    \b
      rtubus read plant.toml oven7 pv setpoint
      rtubus read plant.toml all pv
      rtubus read /dev/ttyUSB0 7 --profile km5 pv
      rtubus read /dev/ttyUSB0 7 0x200 4
    """
    if chosen.first.is_broadcast:
        check_unit(chosen.first.unit)
    address = as_address(chosen, what[0]) if what else None
    reader: _Points | _Registers
    if address is None:
        only_for_addresses(count=count, table=table)
        reader = _Points(what, chosen, form)
    else:
        if len(what) == 2 and count is None and (count := as_integer(what[1])) is not None:
            what = what[:1]
        if len(what) > 1:
            raise click.UsageError("give one address and one count, or else the names of points")
        reader = _Registers(address, 1 if count is None else count, Table(table or "holding"), form)
    if not chosen.several:
        print_rows(
            reader.columns,
            on_line(chosen.first, lambda line: reader.rows(line, chosen.first)),
            form,
        )
        return

    async def work(line: Line, task: Task) -> None:
        task.rows = await reader.rows(line, task.target)

    devices = Round(chosen.targets)
    if isinstance(reader, _Points):
        devices.check(reader.names_for, skip=True)
    with devices.reporting(reader.columns, form):
        devices.run("Reading", work)


class _Points:
    """Among several devices, each is read for those of the points that it has."""

    def __init__(self, names: Sequence[str], chosen: Targets, form: str) -> None:
        self._names, self._form = names, form
        self.columns = ("point", "value", "quality", "") if form == "table" else COLUMNS
        profiles = list(dict.fromkeys(target.require_profile() for target in chosen.targets))
        for name in names:  # a wrong name is told before the port is opened
            select(next((each for each in profiles if name in each), profiles[0]), (name,))

    def names_for(self, target: Target) -> Sequence[str]:
        profile = target.require_profile()
        if not self._names:
            return profile.default_poll
        if names := [name for name in self._names if _is_readable(profile, name)]:
            return names
        raise ConfigError(f"the {profile.name} profile has no {', '.join(self._names)} to read")

    async def rows(self, line: Line, target: Target) -> Sequence[Row]:
        async with line.device(target, READING) as device:
            readings = list((await device.read_many(self.names_for(target))).values())
        if self._form != "table":
            return reading_rows(readings, self._form)
        point = device.profile.point
        return [(r.point, r.value, r.quality, _meaning(point(r.point), r)) for r in readings]


class _Registers:
    def __init__(self, address: int, count: int, table: Table, form: str) -> None:
        check_range(address, count)
        check_count(table.read_function, count)
        self._address, self._count, self._table, self._form = address, count, table, form
        self._words = form == "table" and table in (Table.HOLDING, Table.INPUT)
        self.columns = ("address", "value", *("signed", "hex") * self._words)

    async def rows(self, line: Line, target: Target) -> Sequence[Row]:
        async with line.registers(target, READING) as bus:
            found = await bus.read(target.unit, self._address, self._count, table=self._table)
        values = list(enumerate(found, self._address))
        if self._form != "table":
            return values
        if not self._words:
            return [(f"0x{at:04X}", bit) for at, bit in values]
        return [
            (f"0x{at:04X}", word, (word ^ 0x8000) - 0x8000, f"0x{word:04X}") for at, word in values
        ]


def _is_readable(profile: Profile, name: str) -> bool:
    return name in profile and profile.point(name).readable


def _meaning(point: Point, reading: Reading) -> str:
    """A number's unit, a code's meaning, or the names of the bits that are set."""
    if point.kind is Kind.BITS and isinstance(reading.value, int):
        return " ".join(name for bit, name in point.bits.items() if reading.value >> bit & 1)
    if isinstance(reading.raw, int) and (meaning := point.meaning(reading.raw)):
        return meaning
    return point.unit if isinstance(reading.value, int | float) or point.kind is Kind.TIME else ""
