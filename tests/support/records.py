"""Small records, written without a service."""

import math
from contextlib import contextmanager
from dataclasses import replace

from rtubus.record import Query
from rtubus.record.file import writing
from rtubus.record.store import Bounds, Store

NOON = 1_797_768_000
"""2026-12-20 12:00 UTC."""


def reading(seconds, value, device="room1", point="pv"):
    """A reading so long after noon. A word in brackets is a quality."""
    if isinstance(value, list):
        return NOON + seconds, "cold", device, point, None, value[0]
    return NOON + seconds, "cold", device, point, value, "good"


@contextmanager
def storing(path, block_rows=None, keep=math.inf, size=10**9):
    with writing(path) as database:
        database.execute("PRAGMA synchronous = OFF")
        store = Store(database, Bounds(keep=keep, size=size))
        store.block_rows = block_rows or store.block_rows
        yield store


def fill(path, items, block_rows=4, end=None):
    """Commit each item alone, so that most end up in sealed blocks and some do not."""
    with storing(path, block_rows) as store:
        for item in items:
            store.commit([item], item[0])
        if end is not None:
            store.commit([], NOON + end)


def everything(ask, **terms):
    """The rows of all pages."""
    query, rows = Query(**terms), []
    while True:
        page = ask(query)
        assert len(page.rows) <= query.limit
        rows += page.rows
        if page.next is None:
            return rows
        query = replace(query, after=page.next)
