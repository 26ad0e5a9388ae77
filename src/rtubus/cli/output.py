"""What commands print: data on stdout as a table, JSON lines or CSV, and the rest on stderr."""

import csv
import io
import json
import os
import select
import stat
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from rtubus.cli.runtime import quiet
from rtubus.cli.streams import reader_may_leave, tell
from rtubus.errors import ConfigError
from rtubus.files.scalars import parse_duration
from rtubus.tasks import in_thread

if TYPE_CHECKING:
    from rich.console import Console

F = TypeVar("F", bound=Callable[..., Any])
Row = Sequence[object]

FORMATS = ("table", "jsonl", "csv")
ATOMIC_WRITE = getattr(select, "PIPE_BUF", 512)


def console(*, stderr: bool = False) -> "Console":
    """A rich console that takes no text for markup, so names print as they are."""
    from rich.console import Console  # slow to load, and most commands never draw

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def notice(text: str) -> None:
    """Tell the user something on stderr, unless --quiet was given."""
    if not quiet():
        tell(text)


class _Duration(click.ParamType[float]):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return parse_duration(value)
        except ConfigError as error:
            self.fail(str(error), param, ctx)


DURATION = _Duration()
"""A parameter type: "500ms", "10s", "2m" or a plain number, as seconds."""


def format_option(command: F) -> F:
    """Add --format, which the command gets as `form`."""
    choice = click.Choice(FORMATS, case_sensitive=False)
    return click.option("--format", "form", type=choice, default="table", show_default=True)(
        command
    )


def printable(value: object) -> str:
    """A value for people, with nothing in it that a terminal would obey."""
    if value is None:
        return "-"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def span(seconds: float | None) -> str:
    """A length of time for people, such as "5.02 ms" or "10 s"."""
    if seconds is None:
        return "-"
    if 0 < seconds < 0.9995:
        return f"{seconds * 1000:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:.0f} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def table_text(columns: Sequence[str], rows: Iterable[Row]) -> str:
    """Aligned columns, never wrapped or cut, so that `grep` and `awk` work on them."""
    lines = [[printable(cell) for cell in row] for row in (columns, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    padded = (
        (cell + " " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True))
        for line in lines
    )
    return "".join("  ".join(line).rstrip() + "\n" for line in padded)


def _width(text: str) -> int:
    """How many columns of a terminal the text takes."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def jsonl_text(columns: Sequence[str], rows: Iterable[Row]) -> str:
    objects = (dict(zip(columns, row, strict=True)) for row in rows)
    return "".join(json.dumps(each) + "\n" for each in objects)


def csv_text(rows: Iterable[Row]) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe. Numbers do not."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue()


def _csv_cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        value = f"'{value}"
    return printable(value) if isinstance(value, str | bool) else value


def print_rows(columns: Sequence[str], rows: Iterable[Row], form: str = "table") -> None:
    """Print rows on stdout in one of `FORMATS`. Cells are text, numbers, truth values or None."""
    with reader_may_leave():
        if form == "jsonl":
            print_text(jsonl_text(columns, rows))
        elif form == "csv":
            print_text(csv_text([columns, *rows]))
        else:
            print_text(table_text(columns, rows))


def print_text(text: str) -> None:
    """Write to stdout and flush. What its encoding lacks is escaped."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


class Outlet:
    """Stdout for a stream of lines. A reader that stalls holds up `flush`, and not the loop."""

    def __init__(self) -> None:
        self._pending: deque[str] = deque()
        self._writing = threading.Lock()

    def put(self, text: str) -> None:
        self._pending.append(text)

    async def flush(self) -> None:
        """If cancelled, the writing goes on, and the next flush waits for it."""
        await in_thread(self._flush)  # Python would wait for a stalled thread of a pool as it exits

    def _flush(self) -> None:
        with self._writing:
            while self._pending:
                _write_lines(self._pending.popleft())


def _write_lines(text: str) -> None:
    try:
        descriptor = sys.stdout.fileno()
    except io.UnsupportedOperation:
        print_text(text)
        return
    # Not through sys.stdout, whose lock a stalled thread would still hold as Python exits.
    data, start = text.encode(sys.stdout.encoding, "backslashreplace"), 0
    # A pipe takes so much whole or not at all, so exiting never leaves half a line in it.
    most = len(data) if stat.S_ISREG(os.fstat(descriptor).st_mode) else ATOMIC_WRITE
    while start < len(data):
        end = data.rfind(b"\n", start, start + most) + 1 or len(data)
        try:
            start += os.write(descriptor, data[start:end])
        except BlockingIOError:
            select.select([], [descriptor], [])
