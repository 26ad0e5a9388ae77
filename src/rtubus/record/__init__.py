"""The record: a service's readings and events in one SQLite file, and the queries on it."""

from rtubus.record.file import RecordError
from rtubus.record.history import History
from rtubus.record.query import Query
from rtubus.record.rows import Event, EventKind, Interval, Page, StoredReading
from rtubus.record.store import write_record

__all__ = [
    "Event",
    "EventKind",
    "History",
    "Interval",
    "Page",
    "Query",
    "RecordError",
    "StoredReading",
    "write_record",
]
