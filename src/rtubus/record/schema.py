"""Format 1 of the record: its tables, and how a value is stored. Times are ms since 1970.

New readings are appended to `recent`, so that a commit touches a page or two however many points
changed. From time to time they are moved to `sealed` as one *block*, sorted by point. A point's
history is then one short run of rows in each block, with no index to keep up, and old data is
dropped a block at a time.
"""

from rtubus.profiles import Quality, Value
from rtubus.record.rows import GAPS

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"rtub")

MOST_DECIMALS = 6
"""A `form` up to this one says that `value` is the number with so many decimals shifted out."""
FLAG, WORD, LONG_INTEGER, LONG_FLOAT, NO_VALUE = range(7, 12)
"""The other forms. A long number is stored as text, and `NO_VALUE` stores the quality."""

IS_GAP = f"kind IN ({', '.join(repr(kind.value) for kind in GAPS)})"

SCHEMA = f"""
CREATE TABLE state(
    time INTEGER NOT NULL,    -- of the last commit
    runtime REAL NOT NULL,    -- the seconds for which services have recorded here
    run TEXT,                 -- names the service that records; null once it has stopped
    readings INTEGER NOT NULL, events INTEGER NOT NULL,    -- the last seq of each
    forwarded_readings INTEGER NOT NULL, forwarded_events INTEGER NOT NULL);
INSERT INTO state VALUES (0, 0, NULL, 0, 0, 0, 0);
CREATE TABLE point(
    id INTEGER PRIMARY KEY, bus TEXT NOT NULL, device TEXT NOT NULL, name TEXT NOT NULL,
    UNIQUE (device, name, bus));
CREATE TABLE recent(seq INTEGER PRIMARY KEY, point INTEGER, time INTEGER, value, form INTEGER);
CREATE TABLE block(
    id INTEGER PRIMARY KEY, first_seq INTEGER, last_seq INTEGER, last_event INTEGER,
    earliest INTEGER, latest INTEGER, runtime REAL);
CREATE TABLE sealed(    -- seq counts from the block's first_seq, and time from its earliest
    block INTEGER, point INTEGER, seq INTEGER, time INTEGER, value, form INTEGER,
    PRIMARY KEY (block, point, seq)) WITHOUT ROWID;
CREATE TABLE event(    -- reading is the seq of the last reading before it
    seq INTEGER PRIMARY KEY, reading INTEGER NOT NULL, time INTEGER NOT NULL, kind TEXT NOT NULL,
    bus TEXT, device TEXT, point TEXT, detail TEXT);
CREATE INDEX event_by_device ON event(device);
CREATE INDEX gap ON event(device, point) WHERE {IS_GAP};
CREATE VIEW readings AS    -- for other programs
    SELECT seq, time / 1000.0 AS time, bus, device, name AS point,
        CASE WHEN form BETWEEN 1 AND {MOST_DECIMALS} THEN value / CAST('1e' || form AS REAL)
            WHEN form IN ({LONG_INTEGER}, {LONG_FLOAT}) THEN CAST(value AS REAL)
            WHEN form != {NO_VALUE} THEN value END AS value,
        CASE form WHEN {NO_VALUE} THEN value ELSE 'good' END AS quality
    FROM point CROSS JOIN (
        SELECT first_seq + seq AS seq, point, earliest + time AS time, value, form
            FROM block CROSS JOIN sealed ON block = block.id
        UNION ALL SELECT * FROM recent) ON point = point.id;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
"""

_GOOD = Quality.GOOD.value
_SHIFTS = [10**decimals for decimals in range(MOST_DECIMALS + 1)]


def encode(value: Value | None, quality: str) -> tuple[int | str, int]:
    """The `value` and the `form`. 4.5 takes one byte as 45, and would take eight as a float."""
    if isinstance(value, float):
        if abs(value) < 1e12:
            for decimals in range(1, MOST_DECIMALS + 1):
                shifted = round(value * _SHIFTS[decimals])
                if shifted / _SHIFTS[decimals] == value:
                    return shifted, decimals
        return repr(value), LONG_FLOAT
    if value is None:
        return str(quality), NO_VALUE
    if isinstance(value, bool):
        return int(value), FLAG
    if isinstance(value, int):
        return (value, 0) if abs(value) < 1 << 63 else (str(value), LONG_INTEGER)
    return value, WORD


def decode(value: int | str, form: int) -> tuple[Value | None, str]:
    """Undo `encode`."""
    if form <= MOST_DECIMALS:
        return int(value) / _SHIFTS[form] if form else value, _GOOD
    if form == NO_VALUE:
        return None, str(value)
    return {FLAG: bool, WORD: str, LONG_INTEGER: int, LONG_FLOAT: float}[form](value), _GOOD
