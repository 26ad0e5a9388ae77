"""Finding rows in the record as it stands at one moment. Times are ms, as they are stored."""

import json
import sqlite3
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from rtubus.record.bulk import fetch
from rtubus.record.query import Query
from rtubus.record.schema import IS_GAP

LAST = 1 << 62
RECENT = LAST
"""The id under which the table `recent` passes for the newest block."""
_SEALED = (
    "SELECT first_seq + seq AS seq, point, earliest + time AS time, value, form"
    " FROM block CROSS JOIN sealed ON block = id WHERE id IN (SELECT value FROM json_each(:blocks))"
)


class Block(NamedTuple):
    id: int
    first_seq: int
    last_seq: int
    earliest: int
    latest: int


class Names(NamedTuple):
    bus: str
    device: str
    point: str


class Snapshot:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    @cached_property
    def time(self) -> int:
        """That of the last commit, up to which the last values are known to stand."""
        return int(self._database.execute("SELECT time FROM state").fetchone()[0])

    def points(self, query: Query) -> dict[int, Names]:
        """Those that the query asks for, by id and in that order."""
        where = f"{_among('device', query.devices)} AND {_among('name', query.points, 'points')}"
        rows = fetch(self._database, "id, bus, device, name", f"point WHERE {where}", _names(query))
        return {row[0]: Names(*row[1:]) for row in sorted(rows)}

    def blocks(self, since: int, until: int) -> list[Block]:
        """In order, from the first to the last that may have a reading of that time.

        Where the clock was stepped, some between them may have none.
        """
        found = fetch(
            self._database,
            "id, first_seq, last_seq, earliest, latest",
            "block WHERE earliest IS NOT NULL"
            " AND id >= (SELECT min(id) FROM block WHERE latest >= :since)"
            " AND id <= (SELECT max(id) FROM block WHERE earliest < :until)",
            {"since": since, "until": until},
        )
        return sorted(map(Block._make, found))

    @cached_property
    def recent(self) -> Block:
        """The readings that are not sealed yet, which may be of any time."""
        (first,) = self._database.execute("SELECT min(seq) FROM recent").fetchone()
        return Block(RECENT, first or LAST, LAST, -LAST, LAST)

    def readings(
        self,
        blocks: Sequence[Block],
        points: Collection[int] | None,
        *,
        seqs: tuple[int, int] = (0, LAST),
        times: tuple[int, int] = (-LAST, LAST),
        limit: int = -1,
        newest_first: bool = False,
    ) -> list[list[Any]]:
        """Rows of seq, point, time, value and form, from sealed blocks or else from `recent`.

        Each range includes its first number and not its second. No `points` means all.
        """
        source = "recent" if blocks[0].id == RECENT else f"({_SEALED})"
        where = "seq >= :first AND seq < :last AND time >= :since AND time < :until"
        if points is not None:
            where += f" AND point IN ({', '.join(map(str, points))})"
        if limit >= 0:
            where += f" ORDER BY seq {'DESC' * newest_first} LIMIT {limit}"
        names = dict(zip(("first", "last", "since", "until"), (*seqs, *times), strict=True))
        rows = fetch(
            self._database,
            "seq, point, time, value, form",
            f"(SELECT * FROM {source} WHERE {where})",
            {**names, "blocks": json.dumps([block.id for block in blocks])},
        )
        return sorted(rows, reverse=newest_first)

    def last_before(self, point: int, since: int) -> list[list[Any]]:
        """The point's last row, if it has one, in the blocks that come before `blocks(since)`."""
        found = self._database.execute(
            "SELECT first_seq + seq, point, earliest + time, value, form"
            " FROM block CROSS JOIN sealed ON block = id WHERE point = :point"
            " AND id < ifnull((SELECT min(id) FROM block WHERE latest >= :since), :last)"
            " ORDER BY id DESC, seq DESC LIMIT 1",
            {"point": point, "since": since, "last": LAST},
        )
        return [list(row) for row in found]

    def first_after(self, point: int, seq: int) -> list[list[Any]]:
        """The point's first sealed row, if it has one, in the blocks after the one with `seq`."""
        found = self._database.execute(
            "SELECT first_seq + seq, point, earliest + time, value, form"
            " FROM block CROSS JOIN sealed ON block = id WHERE point = ? AND first_seq > ?"
            " ORDER BY id, seq LIMIT 1",
            (point, seq),
        )
        return [list(row) for row in found]

    def gaps(self, names: Names) -> list[list[int]]:
        """For each event that ends the point's value, the seq before it and its time, in order."""
        found = []
        for whose in "device IS NULL", "device = :device AND point = :point":
            source = f"event INDEXED BY gap WHERE {IS_GAP} AND {whose}"
            found += fetch(self._database, "seq, reading, time", source, names._asdict())
        return [row[1:] for row in sorted(found)]

    def events(self, query: Query, seqs: tuple[int, int], limit: int) -> list[list[Any]]:
        """The service's own events concern every device, and a device's every point of it."""
        where = "seq >= :first AND seq < :last AND time >= :since AND time < :until"
        if query.devices:
            where += (
                f" AND ({_among('device', query.devices)} OR device IS NULL AND kind != 'write')"
            )
        if query.points:
            where += f" AND ({_among('point', query.points, 'points')} OR point IS NULL)"
        ranges = zip(
            ("first", "last", "since", "until"), (*seqs, *query.milliseconds()), strict=True
        )
        order = f"ORDER BY seq {'DESC' * query.newest_first} LIMIT {limit}"
        rows = fetch(
            self._database,
            "seq, time, kind, bus, device, point, detail",
            f"(SELECT * FROM event WHERE {where} {order})",
            {**dict(ranges), **_names(query)},
        )
        return sorted(rows, reverse=query.newest_first)


def _among(column: str, wanted: Sequence[str], parameter: str = "devices") -> str:
    return f"{column} IN (SELECT value FROM json_each(:{parameter}))" if wanted else "1"


def _names(query: Query) -> dict[str, str]:
    return {"devices": json.dumps(query.devices), "points": json.dumps(query.points)}
