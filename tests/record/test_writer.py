import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from rtubus.record import History, Query, RecordError, write_record, writer
from rtubus.record.store import Bounds
from tests.support.records import everything, reading
from tests.support.service import eventually

BOUNDS = Bounds(keep=1e9, size=10**9)


@pytest.fixture(autouse=True)
def _hurry(monkeypatch):
    monkeypatch.setattr(writer, "COMMIT_PERIOD", 0.02)
    monkeypatch.setattr("rtubus.record.file.LOCK_PATIENCE", 0.02)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "record.db"


@contextmanager
def running(path, bounds=BOUNDS):
    it = writer.Writer(path, bounds)
    it.start()
    try:
        yield it
    finally:
        it.stop()


def add(it, *numbers):
    it.add([reading(number, number) for number in numbers])


def stored(it, *numbers):
    add(it, *numbers)
    eventually(lambda: it.files and not it.waiting and not it.problem)


def values(path):
    return [row.value for row in everything(History(path).readings, limit=10_000)]


def kinds(path):
    return [row.kind for row in everything(History(path).events)]


def sql(path, statement):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(statement)


def overwrite(path, at, data):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data)


def test_a_stop_leaves_one_plain_file_with_everything_in_it(path):
    for number in range(2):
        with running(path) as it:
            add(it, number)
    assert (values(path), kinds(path)) == ([0, 1], ["start", "stop"] * 2)
    assert list(path.parent.iterdir()) == [path]


def test_a_kill_in_the_midst_of_commits_loses_nothing_that_was_committed(path):
    script = """if True:
        import sys, time
        from pathlib import Path
        from rtubus.record import store, writer
        writer.COMMIT_PERIOD = 0.001
        it = writer.Writer(Path(sys.argv[1]), store.Bounds(keep=1e9, size=2_000_000))
        it.start()
        for n in range(0, 50_000, 100):
            it.add([(time.time(), "cold", "room1", "pv", n + k, "good") for k in range(100)])
            print(it.readings.stored, flush=True)
            time.sleep(0.002)
        time.sleep(60)
    """
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as process:
        seen = next((count for count in map(int, process.stdout) if count > 2500), None)
        process.send_signal(signal.SIGKILL)
    found = values(path)
    assert found == list(range(len(found)))
    assert len(found) >= seen
    with running(path):
        pass
    assert kinds(path) == ["start", "crash", "start", "stop"]


DAMAGE = {
    "is not a record, or": lambda path: path.write_text("[[bus]]\nport = 'by mistake'\n" * 9),
    "another program's": lambda path: sql(path, "PRAGMA application_id = 0"),
    "has format 2": lambda path: sql(path, "PRAGMA user_version = 2"),
    "is damaged.": lambda path: overwrite(path, 5 * 4096, b"\xff" * 20 * 4096),
    "is damaged": lambda path: path.write_bytes(path.read_bytes()[:30000]),
    "record.db is damaged": lambda path: sql(path, "DELETE FROM state"),
    # The tests may run as root, whom no permission stops. This byte stops SQLite.
    "is read-only": lambda path: overwrite(path, 18, b"\3"),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_an_unusable_file_is_named_and_left_as_it_is_until_it_is_moved_away(path, cause):
    write_record(path, [reading(n, n) for n in range(5000)])
    DAMAGE[cause](path)
    before = path.read_bytes()
    if cause != "is read-only":
        with pytest.raises(RecordError, match=cause.rstrip(".")):
            History(path).intervals(Query(every=3600))
    with running(path) as it:
        add(it, 1)
        assert cause in eventually(lambda: it.problem)
        aside = path.rename(path.with_name("aside"))
        stored(it, 2)
    assert aside.read_bytes() == before
    assert values(path) == [1, 2]


def test_damage_under_a_running_service_is_noticed(path):
    write_record(path, [reading(n, n) for n in range(5000)])
    with running(path) as it:
        stored(it, 1)
        damage = f"dd if=/dev/zero of={path} bs=4096 seek=20 count=5 conv=notrunc status=none"
        eventually(lambda: subprocess.run(damage.split(), check=True) and it.problem)
        assert "is damaged" in it.problem


def test_readings_wait_for_a_lock_and_none_is_stored_twice(path, caplog):
    with running(path) as it, closing(sqlite3.connect(path, isolation_level=None)) as other:
        stored(it, 1)
        other.execute("BEGIN IMMEDIATE")
        add(it, 2)
        assert "locked by another program" in eventually(lambda: it.problem)
        assert values(path) == [1]
        other.execute("ROLLBACK")
        stored(it, 3)
    assert (values(path), kinds(path)) == ([1, 2, 3], ["start", "stop"])
    assert "is being written again" in caplog.text


def test_readings_wait_for_room_on_the_disk(path, monkeypatch):
    connect, pages = sqlite3.connect, [20]

    def on_a_small_disk(*arguments, **options):
        database = connect(*arguments, **options)
        if "-lock" not in arguments[0]:
            database.execute(f"PRAGMA max_page_count = {pages[0]}")
        return database

    monkeypatch.setattr(sqlite3, "connect", on_a_small_disk)
    with running(path) as it:
        stored(it, 0)
        add(it, *range(1, 5000))
        assert "the disk is full" in eventually(lambda: it.problem)
        pages[0] = 1000
        stored(it, 5000)
    assert values(path) == list(range(5001))


def test_a_second_service_waits_for_the_first(path):
    with running(path) as first:
        stored(first, 1)
        with running(path) as second:
            add(second, 2)
            assert "another service records to it" in eventually(lambda: second.problem)
            first.stop()
            stored(second, 3)
    assert (values(path), kinds(path)) == ([1, 2, 3], ["start", "stop"] * 2)


def test_a_missing_folder_is_waited_for_and_a_moved_file_is_left_whole(tmp_path):
    path = tmp_path / "disk" / "record.db"
    with running(path) as it:
        assert "there is no folder" in eventually(lambda: it.problem)
        path.parent.mkdir()
        stored(it, 1)
        old = shutil.move(path, tmp_path / "old.db")
        eventually(lambda: it.files == 2)
        stored(it, 2)
    assert (values(old), values(path)) == ([1], [2])


def test_it_warns_once_when_the_size_drops_readings(path, caplog):
    with running(path, Bounds(keep=1e9, size=200_000)) as it:
        stored(it, *range(8000))
        stored(it, *range(500))
    assert it.dropped_for_size == History(path).readings(Query()).rows[0].seq - 1 > 0
    assert caplog.text.count("has reached its size") == 1
