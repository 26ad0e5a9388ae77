"""Many rows into or out of SQLite in one step, as JSON.

`executemany` and `fetchall` give up the GIL for each row, and beside a busy event loop it takes
5 ms to win it back.
"""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any


def insert(database: sqlite3.Connection, table: str, rows: Sequence[tuple[object, ...]]) -> None:
    if rows:
        columns = ", ".join(f"json_extract(value, '$[{n}]')" for n in range(len(rows[0])))
        sql = f"INSERT INTO {table} SELECT {columns} FROM json_each(?)"
        database.execute(sql, [json.dumps(rows)])


def fetch(
    database: sqlite3.Connection,
    columns: str,
    source: str,
    names: Mapping[str, object] | None = None,
) -> list[list[Any]]:
    """`SELECT columns FROM source`, in no promised order."""
    sql = f"SELECT json_group_array(json_array({columns})) FROM {source}"
    rows: list[list[Any]] = json.loads(database.execute(sql, names or {}).fetchone()[0])
    return rows
