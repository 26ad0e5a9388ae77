"""Answers from the record, a bounded page at a time."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtubus.errors import InvalidValue
from rtubus.record.file import Damaged, reading
from rtubus.record.intervals import BLOCKS_A_FETCH, WORK, Summary
from rtubus.record.query import Query
from rtubus.record.rows import Event, Interval, Page, StoredReading, event_text
from rtubus.record.schema import decode
from rtubus.record.snapshot import LAST, Names, Snapshot


class History:
    """Reads a record, also while a service writes it. Methods block, and any thread may call them.

    They raise `RecordError` for a file that cannot be read. `damage` keeps what was last found.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.damage: str | None = None

    def names(self) -> list[Names]:
        """The bus, device and name of each point that was ever stored."""
        with self._snapshot() as snapshot:
            return list(snapshot.points(Query()).values())

    def readings(self, query: Query) -> Page[StoredReading]:
        """In the order in which they were stored, whatever the clock did meanwhile."""
        seqs, times = _seqs(query), query.milliseconds()
        rows: list[list[Any]] = []
        with self._snapshot() as snapshot:
            points = snapshot.points(query)
            wanted = points.keys() if query.devices or query.points else None
            blocks = [
                block
                for block in snapshot.blocks(*times)
                if block.last_seq >= seqs[0] and block.first_seq < seqs[1]
            ]
            step = 1 if wanted is None else max(BLOCKS_A_FETCH // (len(points) or 1), 1)
            groups = [blocks[at : at + step] for at in range(0, len(blocks), step)]
            groups.append([snapshot.recent])
            for group in reversed(groups) if query.newest_first else groups:
                rows += snapshot.readings(
                    group,
                    wanted,
                    seqs=seqs,
                    times=times,
                    limit=query.limit + 1 - len(rows),
                    newest_first=query.newest_first,
                )
                if len(rows) > query.limit:
                    break
            found = [
                StoredReading(seq, when / 1000, *points[point], *decode(value, form))
                for seq, point, when, value, form in rows[: query.limit]
            ]
        return Page(found, str(found[-1].seq) if len(rows) > query.limit else None)

    def events(self, query: Query) -> Page[Event]:
        with self._snapshot() as snapshot:
            rows, found = snapshot.events(query, _seqs(query), query.limit + 1), []
            for seq, when, kind, bus, device, point, text in rows[: query.limit]:
                detail = json.loads(text or "{}")
                text = event_text(kind, detail)
                found.append(Event(seq, when / 1000, kind, bus, device, point, detail, text))
        return Page(found, str(found[-1].seq) if len(rows) > query.limit else None)

    def intervals(self, query: Query) -> Page[Interval]:
        """By point, and then by time. An interval in which no number stood is left out."""
        if query.every is None:
            raise InvalidValue("intervals need their length: give every, such as 5m")
        since, until = query.milliseconds()
        first, resume = query.position(2) or (0, since)
        # So that days start at the host's midnight.
        origin = -1000 * time.localtime(query.since).tm_gmtoff
        found: list[Interval] = []
        work = 0
        with self._snapshot() as snapshot:
            for point, names in snapshot.points(query).items():
                if point < first:
                    continue
                if len(found) == query.limit or work >= WORK:
                    return Page(found, f"{point}_{since}")
                start, room = resume if point == first else since, query.limit - len(found)
                summary = Summary(start, until, round(query.every * 1000), origin, room)
                found += summary.take(snapshot, point, names)
                if summary.until < until:
                    return Page(found, f"{point}_{summary.until}")
                work += summary.rows_read + 500  # finding a point's rows is work too
        return Page(found)

    @contextmanager
    def _snapshot(self) -> Iterator[Snapshot]:
        try:
            with reading(self.path) as database:
                yield Snapshot(database)
        except Damaged as error:
            self.damage = str(error)
            raise


def _seqs(query: Query) -> tuple[int, int]:
    if (position := query.position(1)) is None:
        return 0, LAST
    return (0, position[0]) if query.newest_first else (position[0] + 1, LAST)
