"""`rtubus write`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import click

from rtubus.bus.writing import check_order
from rtubus.cli.access import WRITING, Line, on_line
from rtubus.cli.output import Row, format_option, notice, print_rows
from rtubus.cli.runtime import Interrupted
from rtubus.cli.several import Round, Task, yes_option
from rtubus.cli.streams import tell
from rtubus.cli.target import (
    Target,
    Targets,
    as_address,
    as_integer,
    only_for_addresses,
    table_option,
    targets_arguments,
)
from rtubus.controller.parameters import time_remarks
from rtubus.errors import Error, InvalidValue
from rtubus.profiles import Point
from rtubus.wire.messages import as_bits, as_words

BITS = {"on": 1, "true": 1, "off": 0, "false": 0}
DASHED = r"(?=-[.,]?\d|-[^-=]$)"
"""A value that starts with a dash: -18.5, or a controller's word such as -t."""


class _TakesDashedValues(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # With a space before it, click does not take -18 for an option.
        options = {name for each in self.get_params(ctx) for name in each.opts}
        args = [arg if arg in options else re.sub(f"^{DASHED}", " ", arg) for arg in args]
        return super().parse_args(ctx, args)


@click.command(cls=_TakesDashedValues)
@targets_arguments
@click.argument("what", nargs=-1, required=True, metavar="POINT VALUE... | ADDRESS VALUE...")
@table_option
@click.option("--function", type=int, help="For an address: 5, 6, 15 or 16.")
@click.option("--force", is_flag=True, help="Allow dangerous points, such as the unit's address.")
@click.option("--verify", is_flag=True, help="Read back, and fail on a difference.")
@click.option("--if-changed", is_flag=True, help="Read first, and send only what differs.")
@yes_option
@format_option
def write(
    chosen: Targets,
    what: tuple[str, ...],
    table: str | None,
    function: int | None,
    yes: bool,
    form: str,
    **switches: Any,
) -> None:
    """Write points by name, or registers from a wire address. Unit 0 is a broadcast.

    TARGET DEVICE is a port and a unit, or a plant file and a device's name. For several devices,
    write all, 'oven*' or ovens:1-5: it shows what it would write, and asks first.

    \b
      rtubus write plant.toml cold3 setpoint -18.5
      rtubus write plant.toml 'oven*' setpoint 180
      rtubus write /dev/ttyUSB0 7 --profile km5 SPLL=0 SPHL=300
      rtubus write /dev/ttyUSB0 7 0x2802 40 41
    """
    words = [re.sub(f"^ {DASHED}", "", word) for word in what]
    writer: _Points | _Registers
    if (address := as_address(chosen, words[0])) is None:
        only_for_addresses(table=table, function=function)
        writer = _Points(words, switches)
    else:
        writer = _Registers(address, words[1:], table or "holding", function, switches, form)
    if chosen.several:
        _write_several(Round(chosen.targets), writer, yes, form)
        return
    target = chosen.first
    writer.check(target)
    with _may_be_interrupted():
        rows = on_line(target, lambda line: writer.write(line, target))
    print_rows(writer.columns, rows, form)
    for note in writer.remarks(target):
        notice(note)
    if target.is_broadcast:
        notice("No device acknowledges a broadcast: read them to be sure.")


class _Points:
    columns = ("point", "result")
    preview_columns = ("point", "now", "new")

    def __init__(self, words: list[str], switches: dict[str, Any]) -> None:
        """Pairs up POINT VALUE and POINT=VALUE."""
        self._switches = switches
        self._pairs: list[tuple[str, str | None]] = []
        rest = iter(words)
        for word in rest:
            name, joined, text = word.partition("=")
            self._pairs.append((name, text if joined else next(rest, None)))

    def check(self, target: Target) -> dict[str, str]:
        """The values by name, checked as far as they can be before the port is opened."""
        profile, values, seen = target.require_profile(), {}, set[Point]()
        for name, value in self._pairs:
            point = profile.point(name)
            if value is None:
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

    def remarks(self, target: Target) -> list[str]:
        """How values are taken that could be meant otherwise."""
        return time_remarks(target.require_profile(), self.check(target), {})

    async def preview(self, line: Line, target: Target) -> Sequence[Row]:
        values, now = self.check(target), {}
        async with line.device(target, WRITING) as device:
            points = {name: device.profile.point(name) for name in values}
            safe = [n for n, point in points.items() if point.readable and not point.clears_on_read]
            with suppress(Error):  # the write will tell what is wrong
                now = {name: each.value for name, each in (await device.read_many(safe)).items()}
        return [(name, now.get(name), value) for name, value in values.items()]

    async def write(self, line: Line, target: Target) -> Sequence[Row]:
        async with line.device(target, WRITING) as device:
            results = await device.write_many(self.check(target), **self._switches)
        return [(name, result.value) for name, result in results.items()]


class _Registers:
    columns = ("address", "count", "result")
    preview_columns = ("address", "new")

    def __init__(
        self,
        address: int,
        words: list[str],
        table: str,
        function: int | None,
        switches: dict[str, bool],
        form: str,
    ) -> None:
        self._address, self._values = address, _raw_values(words, bits=table == "coil")
        self._options: dict[str, Any] = {"table": table, "function": function, **switches}
        self._shown = f"0x{address:04X}" if form == "table" else address

    def check(self, target: Target) -> None:
        """Any unit may be sent any registers."""

    def remarks(self, target: Target) -> list[str]:
        return []

    async def preview(self, line: Line, target: Target) -> Sequence[Row]:
        return [(f"0x{self._address:04X}", " ".join(map(str, self._values)))]

    async def write(self, line: Line, target: Target) -> Sequence[Row]:
        async with line.registers(target, WRITING) as bus:
            result = await bus.write(target.unit, self._address, self._values, **self._options)
        return [(self._shown, len(self._values), result.value)]


def _write_several(devices: Round, writer: _Points | _Registers, yes: bool, form: str) -> None:
    async def preview(line: Line, task: Task) -> None:
        task.rows = await writer.preview(line, task.target)
        task.notes = writer.remarks(task.target)

    async def work(line: Line, task: Task) -> None:
        task.rows = await writer.write(line, task.target)
        task.notes = writer.remarks(task.target)

    devices.check(writer.check)
    if not yes:
        devices.run("Reading", preview)
        devices.ask(writer.preview_columns, "Write to")
    with _may_be_interrupted(), devices.reporting(writer.columns, form):
        devices.run("Writing", work)


@contextmanager
def _may_be_interrupted() -> Iterator[None]:
    try:
        yield
    except Interrupted:
        tell("The write may have gone out: read the device to learn.")
        raise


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
