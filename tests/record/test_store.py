import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from rtubus.record import EventKind, History, Query
from rtubus.record.file import size_on_disk
from rtubus.record.rows import NewEvent
from tests.support.records import NOON, everything, reading, storing

DAY = 86400


def first(path):
    return History(path).readings(Query(limit=1)).rows[0]


def test_old_readings_and_events_go_by_running_time_and_not_by_the_clock(tmp_path):
    path = tmp_path / "record.db"
    with storing(path, keep=10 * DAY) as store:
        for day in range(30):
            at = day * DAY + (20 * 365 * DAY if day in (5, 25) else 0)
            store.state.runtime = (day + 1) * DAY
            store.commit([reading(at, day), NewEvent(NOON + at, EventKind.ONLINE)], NOON + at)
            assert first(path).value == max(day - 10, 0)
    assert [row.seq for row in everything(History(path).events)] == list(range(20, 31))


def test_the_size_holds_and_a_lower_one_gives_space_back(tmp_path):
    path, count = tmp_path / "record.db", 0

    def add(store):
        nonlocal count
        store.commit([reading(count + n, n / 10, f"room{n % 50}") for n in range(250)], NOON)
        store.tidy()
        count += 250

    with storing(path, size=1_000_000) as store:
        while not store.dropped_for_size or count < 1.3 * (count - first(path).seq):
            add(store)
            assert size_on_disk(path) < 1_000_000 - 32768  # which the log's index takes
        assert store.dropped_for_size == first(path).seq - 1
        assert count - first(path).seq > 700_000 / 25
    with storing(path, size=500_000) as store:
        for _ in range(20):
            add(store)
    assert size_on_disk(path) < 500_000
    seqs = [row.seq for row in everything(History(path).readings, limit=10_000)]
    assert seqs == list(range(seqs[0], count + 1))


def test_a_commit_writes_a_few_pages_however_many_points_changed(tmp_path):
    path = tmp_path / "record.db"
    rooms = [reading(0, 4.5, f"room{n}") for n in range(300)]
    with storing(path, block_rows=3000) as store:
        for _ in range(22):
            store.commit(rooms, NOON)
        before = size_on_disk(path)
        store.commit(rooms, NOON)
        assert 0 < size_on_disk(path) - before < 10 * 4096


def test_format_1_opens_whole_and_is_carried_on(tmp_path):
    path = shutil.copy(Path(__file__).with_name("format1.db"), tmp_path)
    history = History(path)
    assert [row[3:] for row in everything(history.readings)] == [
        ("room1", "pv", -18.5, "good"),
        ("room1", "alarms", 0, "good"),
        ("room1", "door", True, "good"),
        ("room1", "mode", "nonE", "good"),
        ("meter", "energy", 2**64 - 1, "good"),
        ("meter", "ratio", 1 / 3, "good"),
        ("room1", "pv", None, "offline"),
        ("room1", "pv", -17.25, "good"),
    ]
    assert [(row.time - NOON, row.text) for row in everything(history.events)] == [
        (0, "the service started"),
        (5, "http ::1: room1 'setpoint' = -20: written"),
        (6, "went offline"),
        (9, "the service stopped"),
    ]
    (interval,) = history.intervals(Query(points=("pv",), every=60)).rows
    assert interval[4:] == (-18.5, -18.1875, -17.25, 2, 8)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT min(value) FROM readings").fetchone() == (-18.5,)
    with storing(Path(path)) as store:
        assert store.state.forwarded_readings == 3
        store.commit([reading(10, 1)], NOON + 10)
    assert history.readings(Query(newest_first=True)).rows[0].seq == 9
