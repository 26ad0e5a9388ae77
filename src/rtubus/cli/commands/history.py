"""`rtubus history`: what a service has recorded."""

import json
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import click

from rtubus.cli.output import csv_text, format_option, jsonl_text, notice, print_text, table_text
from rtubus.cli.runtime import quiet_option
from rtubus.errors import ConfigError
from rtubus.record import Event, History, Interval, Page, Query, StoredReading
from rtubus.record.query import MOST_ROWS, USUAL_ROWS
from rtubus.spelling import suggest

NOT_IN_A_TABLE = ("seq", "bus", "detail")

Ask = Callable[[Query], Page[Any]]


@click.command()
@click.argument("file")
@click.argument("device", required=False)
@click.argument("points", nargs=-1, metavar="[POINT]...")
@click.option(
    "--device", "devices", multiple=True, metavar="NAME", help="A device. May be repeated."
)
@click.option("--point", multiple=True, metavar="NAME", help="A point. May be repeated.")
@click.option(
    "--since", metavar="TIME", help="Such as 8h (ago), yesterday, 22:00 or 2026-12-20T22:00."
)
@click.option("--until", metavar="TIME", help="Up to but not including this.")
@click.option("--every", metavar="DURATION", help="Give min, mean and max for each such interval.")
@click.option("--events", is_flag=True, help="Show writes, outages, starts and stops instead.")
@click.option("--newest-first", is_flag=True, help="For readings and events.")
@click.option(
    "--limit",
    type=click.IntRange(1),
    metavar="ROWS",
    help=f"Stop after so many: {USUAL_ROWS} in a table, and otherwise never.",
)
@click.option("--after", metavar="POSITION", help="Go on where a limit stopped it.")
@format_option
@quiet_option
def history(
    file: str,
    device: str | None,
    points: tuple[str, ...],
    devices: tuple[str, ...],
    point: tuple[str, ...],
    events: bool,
    limit: int | None,
    form: str,
    **words: Any,
) -> None:
    """Show the readings in FILE, which `serve --record` writes. The service may be running.

    DEVICE is a name, all, or a pattern such as 'room*'. With no POINT, it shows all points.
    """
    if words["every"] and (events or words["newest_first"]):
        raise ConfigError("--every goes with neither --events nor --newest-first")
    if not Path(file).exists():
        raise ConfigError(f"{file}: there is no such file; `rtubus serve --record` makes one")
    record, query = History(file), Query.parse(**words)
    stored = record.names()
    devices = _match(
        [*filter(None, [device]), *devices], {each.device for each in stored}, "device"
    )
    known = {each.point for each in stored if not devices or each.device in devices}
    # A write may be to a point that is not polled.
    points = (*points, *point) if events else _match([*points, *point], known, "point")
    query = replace(query, devices=devices, points=points)
    if events:
        _print(record.events, Event._fields, query, limit, form)
    elif query.every:
        _print(record.intervals, Interval._fields, query, limit, form)
    else:
        _print(record.readings, StoredReading._fields, query, limit, form)


def _match(patterns: Sequence[str], names: Collection[str], kind: str) -> tuple[str, ...]:
    """The names that are meant, or none for all of them. An exact name wins."""
    found: list[str] = []
    for pattern in patterns:
        if pattern in names:
            found.append(pattern)
        elif pattern == "all":
            return ()
        elif some := [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]:
            found += some
        else:
            raise ConfigError(f"the record has no {kind} {pattern!r}{suggest(pattern, names)}")
    return tuple(found)


def _print(ask: Ask, fields: Sequence[str], query: Query, limit: int | None, form: str) -> None:
    columns = [name for name in fields if form != "table" or name not in NOT_IN_A_TABLE]
    pages = _pages(ask, query, limit or (USUAL_ROWS if form == "table" else None))
    if form == "jsonl":
        for rows in pages:
            print_text(jsonl_text(columns, rows))
    elif form == "csv":
        for number, rows in enumerate(pages):
            cells = [_cells(row, columns, form) for row in rows]
            print_text(csv_text(cells if number else [columns, *cells]))
    else:
        cells = [_cells(row, columns, form) for rows in pages for row in rows]
        print_text(table_text(columns, cells))
        if not cells:
            notice("Nothing was stored for that.")


def _pages(ask: Ask, query: Query, left: int | None) -> Iterator[list[Any]]:
    while True:
        page = ask(replace(query, limit=min(left or MOST_ROWS, MOST_ROWS)))
        yield page.rows
        if page.next is None:
            return
        if left is not None and not (left := left - len(page.rows)):
            notice(f"The limit is reached. Raise --limit, or go on with --after {page.next}")
            return
        query = replace(query, after=page.next)


def _cells(row: Any, columns: Sequence[str], form: str) -> list[object]:
    """As in `poll`, a table gives the host's local time, and CSV gives UTC."""
    cells, moment = row._asdict(), datetime.fromtimestamp(row.time, UTC)
    if form == "csv":
        cells["time"] = moment.isoformat(timespec="milliseconds")
    else:
        cells["time"] = moment.astimezone().replace(tzinfo=None).isoformat(" ", "milliseconds")
        if "mean" in cells:
            cells["mean"] = round(row.mean, 3) if abs(row.mean) >= 1 else float(f"{row.mean:.3g}")
    if "detail" in cells:
        cells["detail"] = json.dumps(row.detail) if row.detail else None
    return [cells[name] for name in columns]
