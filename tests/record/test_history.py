import random
import sqlite3
import time
from contextlib import closing

import pytest

from rtubus import InvalidValue
from rtubus.record import EventKind, History, Query
from rtubus.record.rows import NewEvent
from tests.support.records import NOON, everything, fill, reading

YEAR = 365 * 86400


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a record?#%.db"


@pytest.fixture
def zone(monkeypatch):
    def set_zone(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    yield set_zone
    monkeypatch.undo()
    time.tzset()


def event(seconds, kind, device=None, point=None, **detail):
    return NewEvent(NOON + seconds, EventKind(kind), device and "cold", device, point, detail)


def summary(path, every=60, **terms):
    rows = everything(History(path).intervals, every=every, **terms)
    return [(row.time - NOON, row.min, row.mean, row.max, row.covered) for row in rows]


def test_each_kind_of_value_comes_back_exactly(path):
    values = [0, -7, 21.0, -18.5, 0.1 + 0.2, 1e-9, 1e300, 2**64 - 1, -(2**63), True, False]
    values += ["", "nonE", "12", '"é\\😀', ["overrange"]]
    fill(path, [reading(0.001 * n, value) for n, value in enumerate(values)])
    rows = everything(History(path).readings)
    assert [repr(row.value) for row in rows] == [*map(repr, values[:-1]), "None"]
    assert rows[-1] == (len(values), NOON + 0.015, "cold", "room1", "pv", None, "overrange")
    with closing(sqlite3.connect(path)) as database:
        seen = database.execute("SELECT * FROM readings ORDER BY seq").fetchall()
    assert (seen[:4], seen[-3:]) == (rows[:4], rows[-3:])


@pytest.mark.parametrize("limit", [3, 1000])
@pytest.mark.parametrize("newest_first", [False, True])
def test_readings_keep_their_order_through_pages_and_clock_steps(path, limit, newest_first):
    clock = [*range(20), *range(-YEAR, 10 - YEAR), *range(10, 41)]
    items = [reading(at, n, f"room{n % 3}", "ab"[n % 2]) for n, at in enumerate(clock)]
    fill(path, items)
    for devices, points, since, until in [
        ((), (), -2 * YEAR, YEAR),
        (("room1",), (), 5, 15),
        (("room0", "room2"), ("b",), 12, 41),
        ((), ("a",), -YEAR, 0),
        (("cellar",), (), 0, 50),
    ]:
        wanted = [
            (n + 1, *item)
            for n, item in enumerate(items)
            if item[2] in (devices or item) and item[3] in (points or item)
            if since <= item[0] - NOON < until
        ]
        terms = {"devices": devices, "points": points, "since": NOON + since, "until": NOON + until}
        rows = everything(History(path).readings, limit=limit, newest_first=newest_first, **terms)
        assert rows == wanted[:: -1 if newest_first else 1]


@pytest.mark.parametrize("kind", ["clock", "crash"])
@pytest.mark.parametrize("later", [[], [reading(-3600, 9)]])
def test_a_steady_value_counts_up_to_the_moment_when_the_clock_was_set_back(path, kind, later):
    fill(path, [reading(0, 2), event(90, kind), *later], end=-3590)
    assert summary(path, since=NOON) == [(0, 2, 2, 2, 60), (60, 2, 2, 2, 30)]


def test_a_mean_is_weighted_by_how_long_each_value_stood(path):
    fill(path, [reading(0, 2), *(reading(54 + n, 22 + n % 2 * 20) for n in range(6))], end=150)
    assert summary(path) == [(0, 2, 5, 42, 60), (60, 42, 42, 42, 60), (120, 42, 42, 42, 30)]
    assert summary(path, since=NOON + 70, until=NOON + 100) == [(60, 42, 42, 42, 30)]


@pytest.mark.parametrize(
    "gap",
    [
        reading(30, ["offline"]),
        event(30, "stop"),
        event(30, "crash"),
        event(30, "lost", count=5),
        event(30, "clock", step=170),
        event(30, "removed", "room1", "pv"),
        event(30, "overdue", "room1", "pv"),
    ],
)
def test_a_gap_is_told_from_a_flat_line(path, gap):
    fill(path, [reading(0, 4), event(10, "removed", "room2", "pv"), gap, reading(200, 4)], end=210)
    assert summary(path) == [(0, 4, 4, 4, 30), (180, 4, 4, 4, 10)]
    assert summary(path, since=NOON + 60, until=NOON + 180) == []


def test_intervals_agree_with_counting_second_by_second(path):
    chance, items, truth, now = random.Random(1), [], {"a": {}, "b": {}}, {}
    for second in range(900):
        for point, rate in ("a", 0.2), ("b", 0.01):
            if chance.random() < rate:
                now[point] = chance.choice([["error"], *range(9)])
                items.append(reading(second, now[point], point=point))
            if isinstance(now.get(point), int):
                truth[point][second] = now[point]
    fill(path, items, end=900)
    for since, until, limit in (0, 900, 1000), (95, 700, 4), (402, 404, 1):
        wanted = []
        for point, values in truth.items():
            for start in range(0, 900, 20):
                seconds = range(max(start, since), min(start + 20, until))
                if some := [values[each] for each in seconds if each in values]:
                    mean = pytest.approx(sum(some) / len(some))
                    wanted.append((point, NOON + start, min(some), mean, max(some), len(some)))
        terms = {"since": NOON + since, "until": NOON + until, "limit": limit}
        rows = everything(History(path).intervals, every=20, **terms)
        assert [(r.point, r.time, r.min, r.mean, r.max, r.covered) for r in rows] == wanted


def test_a_page_of_tiny_intervals_stays_small(path):
    fill(path, [reading(0, 1)], end=YEAR)
    page = History(path).intervals(Query(every=0.001, limit=5))
    assert (len(page.rows), page.next is None) == (5, False)


def test_a_page_of_long_intervals_ends_when_it_has_taken_enough_work(path, monkeypatch):
    fill(path, [reading(n, n % 7) for n in range(600)], end=600)
    whole = summary(path)
    monkeypatch.setattr("rtubus.record.intervals.WORK", 150)
    assert 1 < len(History(path).intervals(Query(every=60)).rows) < len(whole) / 2
    assert summary(path) == whole


def test_days_start_at_the_hosts_midnight(path, zone):
    zone("EAST-2")
    fill(path, [reading(0, 1)], end=86400)
    assert [row[0] / 3600 for row in summary(path, every=86400)] == [-14, 10]


def test_a_devices_events_include_the_services_own(path):
    write = {"interface": "http", "source": "::1", "what": "it", "outcome": "not_found"}
    events = [event(0, "start"), event(1, "offline", "room1"), event(2, "offline", "room2")]
    fill(path, [*events, event(3, "write", **write), event(4, "stop")])
    rows = everything(History(path).events, devices=("room2",), newest_first=True, limit=2)
    assert [(row.seq, row.kind) for row in rows] == [(5, "stop"), (3, "offline"), (1, "start")]
    (row,) = everything(History(path).events, since=NOON + 3, until=NOON + 4)
    assert row.text == "http ::1: it: not_found"


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1797768000.5", 0.5),
        ("2026-12-20T12:00:00Z", 0),
        ("2026-12-20t13:00+01:00", 0),
        ("2026-12-20T13:00:00 01:00", 0),
        ("2026-12-20 14:30", 1800),
        ("2026-12-20", -14 * 3600),
    ],
)
def test_a_moment_is_read_as_people_write_it(zone, text, seconds):
    zone("EAST-2")
    assert Query.parse(since=text).since == NOON + seconds


def test_a_moment_may_be_counted_back_from_now():
    for text, ago in ("now", 0), ("8h", 28800), ("-90m", 5400), ("2h ago", 7200):
        assert Query.parse(until=text).until == pytest.approx(time.time() - ago, abs=5)
    for text in "today", "0:00", "23:59:59":
        assert 0 <= time.time() - Query.parse(since=text).since < 25 * 3600


@pytest.mark.parametrize(
    "words",
    [
        *({"since": text} for text in ("3600", "20261220", "1797768000000", "25:00", "2026-13-01")),
        *({"until": text} for text in ("nan", "1e400", "last night", "1.2.3")),
        *({"limit": text} for text in ("0", "-1", "10001", "many")),
        {"every": "0"},
        {"since": "1h", "until": "2h"},
        {"after": "1; DROP TABLE point"},
    ],
)
def test_a_wrong_word_is_named(path, words):
    fill(path, [])
    with pytest.raises(InvalidValue, match=next(iter(words))):
        History(path).readings(Query.parse(**words))
