import json

import pytest

from rtubus.record import EventKind, write_record
from rtubus.record.rows import NewEvent
from tests.support.cli import invoke
from tests.support.records import NOON, reading


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    path = tmp_path_factory.mktemp("history") / "record.db"
    rooms = [reading(n, n / 2, f"room{n % 2 + 1}") for n in range(1200)]
    offline = NewEvent(NOON + 1200, EventKind.OFFLINE, "cold", "room2")
    write_record(path, [reading(0, "=on", "oven", "mode"), *rooms, offline])
    return path


def test_json_lines_and_csv_give_everything_that_is_asked(record):
    lines = invoke("history", record, "room*", "PV", "--format", "jsonl").stdout.splitlines()
    assert len(lines) == 1200
    assert json.loads(lines[1]) == {
        "seq": 3,
        "time": NOON + 1,
        "bus": "cold",
        "device": "room2",
        "point": "pv",
        "value": 0.5,
        "quality": "good",
    }
    assert invoke("history", record, "--until", NOON + 1, "--format", "csv").stdout == (
        "seq,time,bus,device,point,value,quality\n"
        "1,2026-12-20T12:00:00.000+00:00,cold,oven,mode,'=on,good\n"
        "2,2026-12-20T12:00:00.000+00:00,cold,room1,pv,0.0,good\n"
    )


def test_a_table_is_bounded_and_says_how_to_go_on(record):
    result = invoke("history", record, "all", "--point", "pv")
    assert result.stdout.split()[:5] == ["time", "device", "point", "value", "quality"]
    rest = invoke("history", record, *result.stderr.split()[-2:])
    assert [len(each.stdout.splitlines()) for each in (result, rest)] == [1001, 201]
    assert rest.stderr == ""


def test_intervals_and_events_are_shown(record):
    options = ("--device", "room1", "--every", "1m", "--limit", 2)
    rows = [line.split()[4:] for line in invoke("history", record, *options).stdout.splitlines()]
    assert rows[1:] == [
        ["0.0", "14.5", "29.0", "30", "60.0"],
        ["30.0", "44.5", "59.0", "30", "60.0"],
    ]
    assert "went offline" in invoke("history", record, "room2", "--events").stdout
    assert "Nothing was stored" in invoke("history", record, "room1", "--events").stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["romo1"], "did you mean 'room1'"),
        (["oven", "pv"], "has no point 'pv'"),
        (["--since", "last night"], "such as 8h"),
        (["--every", "1m", "--events"], "neither"),
    ],
)
def test_a_wrong_call_is_explained(record, words, message):
    assert message in invoke("history", record, *words, code=2).stderr


def test_a_missing_or_foreign_file_is_named_and_not_made(tmp_path):
    assert "no such file" in invoke("history", tmp_path / "none.db", code=2).stderr
    assert list(tmp_path.iterdir()) == []
    assert "is not a record" in invoke("history", __file__, code=1).stderr
