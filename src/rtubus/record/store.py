"""Adding to the record, and keeping it within its bounds. All of it blocks."""

import json
import math
import os
import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from itertools import islice
from pathlib import Path

from rtubus.record.bulk import fetch, insert
from rtubus.record.file import settle, writing
from rtubus.record.rows import EventKind, NewEvent, NewReading
from rtubus.record.schema import encode

DAY = 86400
PAGE = 4096
BLOCK_ROWS = 32768
LOG_PAGES = 1000
DROPS_A_COMMIT = 8
"""Blocks. After a bound is lowered, new readings do not wait until all the old ones are gone."""


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The seconds and the bytes to keep."""

    keep: float
    size: int


@dataclass
class State:
    """The one row of the table `state`, which explains it."""

    time: int
    runtime: float
    run: str | None
    readings: int
    events: int
    forwarded_readings: int
    forwarded_events: int


class Store:
    """Of no further use once a method has raised: open the file again.

    Age is counted in `state.runtime`, never by the wall clock, which may be stepped by years.
    """

    def __init__(self, database: sqlite3.Connection, bounds: Bounds) -> None:
        self._database, self._keep = database, bounds.keep
        self.block_rows = min(BLOCK_ROWS, bounds.size // 2000)
        # The write-ahead log and its index get a share of the size, with room for a large commit.
        log_pages = min(LOG_PAGES, bounds.size // PAGE // 16)
        self._most_pages = bounds.size // PAGE - 4 * log_pages
        database.execute(f"PRAGMA wal_autocheckpoint = {log_pages}")
        database.execute(f"PRAGMA journal_size_limit = {log_pages * PAGE}")
        self.state = State(*database.execute("SELECT * FROM state").fetchone())
        points = fetch(database, "bus, device, name, id", "point")
        self._points = {tuple(row[:3]): row[3] for row in points}
        self.dropped_for_size = 0
        """Readings that the size pushed out before their time."""

    def begin_run(self, run: str, started: float) -> None:
        """Note a service's start, and that the one before it never stopped, if so."""
        events = [NewEvent(started, EventKind.START)]
        if self.state.run is not None:
            events.insert(0, NewEvent(self.state.time / 1000, EventKind.CRASH))
        self.state.run = run
        self.commit(events, started)

    def end_run(self, now: float) -> None:
        self.state.run = None
        self.commit([NewEvent(now, EventKind.STOP)], now)
        settle(self._database)

    def commit(self, items: Sequence[NewReading | NewEvent], now: float) -> None:
        """Store up to `block_rows` items and the `state` in one transaction."""
        database, state = self._database, self.state
        database.execute("BEGIN IMMEDIATE")
        self._append(items)
        self._seal_if_due()
        self._drop_oldest()
        state.time = round(now * 1000)
        database.execute("DELETE FROM state")
        database.execute("INSERT INTO state VALUES (?, ?, ?, ?, ?, ?, ?)", astuple(state))
        database.execute("COMMIT")

    def tidy(self) -> None:
        """Give free pages back to the system while the file is over its size."""
        spare = self._number("PRAGMA page_count") - self._most_pages
        if spare > 0 and self._number("PRAGMA freelist_count"):
            self._database.executescript(f"PRAGMA incremental_vacuum({min(spare, LOG_PAGES)})")

    def days(self) -> float:
        """The running time that the record reaches back, to within a block."""
        first, runtime = self._database.execute("SELECT min(id), runtime FROM block").fetchone()
        return float(self.state.runtime - (runtime if first and first > 1 else 0)) / DAY

    def _append(self, items: Sequence[NewReading | NewEvent]) -> None:
        state, points, known = self.state, self._points, len(self._points)
        readings, events = [], []
        for item in items:
            time = round(item[0] * 1000)
            if isinstance(item, NewEvent):
                state.events += 1
                detail = json.dumps(item.detail, separators=(",", ":")) if item.detail else None
                events.append((state.events, state.readings, time, *item[1:5], detail))
            else:
                state.readings += 1
                point = points.setdefault(item[1:4], len(points) + 1)
                readings.append((state.readings, point, time, *encode(item[4], item[5])))
        new = islice(reversed(points.items()), len(points) - known)
        insert(self._database, "point", [(number, *names) for names, number in new])
        insert(self._database, "recent", readings)
        insert(self._database, "event", events)

    def _seal_if_due(self) -> None:
        database, state = self._database, self.state
        last = "SELECT id, last_seq, last_event, runtime FROM block ORDER BY id DESC LIMIT 1"
        block, readings, events, runtime = database.execute(last).fetchone() or (0, 0, 0, 0)
        # An event takes about eight times the bytes of a reading.
        rows = state.readings - readings + 8 * (state.events - events)
        if rows < self.block_rows and state.runtime - runtime < min(self._keep / 16, DAY):
            return
        block += 1
        database.execute(
            "INSERT INTO block SELECT ?, ?, ?, ?, min(time), max(time), ? FROM recent",
            (block, readings + 1, state.readings, state.events, state.runtime),
        )
        database.execute(
            "INSERT INTO sealed SELECT id, point, seq - first_seq, time - earliest, value, form"
            " FROM block, recent WHERE id = ? ORDER BY point, seq",
            [block],
        )
        database.execute("DELETE FROM recent")

    def _drop_oldest(self) -> None:
        """The newest block always stays, since the next one starts where it ends."""
        database = self._database
        oldest = database.execute(
            "SELECT id, last_seq - first_seq + 1, last_event, runtime FROM block"
            " WHERE id < (SELECT max(id) FROM block) ORDER BY id LIMIT ?",
            [DROPS_A_COMMIT],
        )
        for block, readings, last_event, runtime in oldest.fetchall():
            if self.state.runtime - runtime <= self._keep:
                used = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
                if used <= self._most_pages:
                    return
                self.dropped_for_size += readings
            database.execute("DELETE FROM sealed WHERE block = ?", [block])
            database.execute("DELETE FROM event WHERE seq <= ?", [last_event])
            database.execute("DELETE FROM block WHERE id = ?", [block])

    def _number(self, sql: str) -> int:
        return int(self._database.execute(sql).fetchone()[0])


def write_record(path: str | os.PathLike[str], items: Iterable[NewReading | NewEvent]) -> None:
    """Add readings from elsewhere, such as a simulation's, to a record that no service has open."""
    with writing(Path(path)) as database:
        store, items = Store(database, Bounds(keep=math.inf, size=1 << 62)), iter(items)
        while some := list(islice(items, store.block_rows)):
            store.commit(some, some[-1][0])
        settle(database)
