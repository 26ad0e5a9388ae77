"""What the record and MQTT cost the lines, and how fast the record answers.

    python -m benchmarks.record build FILE    # once: 50 million readings, 1 GB and some minutes
    python -m benchmarks.record run FILE      # under two minutes; FILE is only read

The service runs as users run it, on the light simulator, whose `pv` counts up in each reply. So
the record and the subscriber can both be checked for a missing change. MQTT needs mosquitto.
"""

import argparse
import json
import os
import random
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count, islice, pairwise
from pathlib import Path
from typing import NamedTuple
from urllib.request import ProxyHandler, build_opener

from benchmarks.light import LightLines, shares
from rtubus.record import History, Query, write_record
from rtubus.record.query import MOST_ROWS
from rtubus.record.rows import NewReading

ROOMS, PERIOD, START, DAY = 300, 10, 1_790_000_000, 86400
CHANGES_A_LINE = 61
"""A second, at the limit of a simulated line."""
WARM_UP = 1.5
BACKLOG = 400_000


def cold_rooms() -> Iterator[NewReading]:
    """Each room's temperature changes by a tenth at each poll, one every `PERIOD` seconds."""
    chance = random.Random(1)
    names = [(f"line{n // 30 + 1}", f"room{n + 1}", "Pr1") for n in range(ROOMS)]
    middles = [-200 if n % 2 else 30 for n in range(ROOMS)]
    tenths = list(middles)
    for poll in count():
        for n in range(ROOMS):
            tenths[n] += 1 if chance.uniform(-30, 30) > tenths[n] - middles[n] else -1
            when = START + PERIOD * (poll + (n + chance.random()) / ROOMS)
            yield when, *names[n], tenths[n] / 10, "good"


def spread(numbers: list[float], form: str) -> str:
    return f"{statistics.median(numbers):{form}} ({min(numbers):{form}} to {max(numbers):{form}})"


def missing(changes: Iterable[tuple[str, float]]) -> int:
    """The steps of each device's counter that lie between those that are given."""
    counters = defaultdict(list)
    for device, value in changes:
        counters[device].append(round(10 * value))
    return sum((b - a - 1) % 10_000 for each in counters.values() for a, b in pairwise(each))


def query(options: argparse.Namespace) -> bool:
    """Each query is of another room and day, and opens the file afresh, as /api/history does."""
    history, chance = History(options.file), random.Random(1)
    (last,) = history.readings(Query(newest_first=True, limit=1)).rows
    length = min(DAY, (last.time - START) // PERIOD * PERIOD)
    times, wrong = defaultdict(list), 0
    for _ in range(20):
        since = START + PERIOD * chance.randint(0, int(last.time - START - length) // PERIOD)
        room = f"room{chance.randint(1, ROOMS)}"
        day = Query(devices=(room,), points=("Pr1",), since=since, until=since + length)
        for name, ask, every in ("raw", history.readings, None), ("5m", history.intervals, 300):
            began = time.perf_counter()
            rows = ask(replace(day, every=every, limit=MOST_ROWS)).rows
            times[name].append(1000 * (time.perf_counter() - began))
            found = sum(row.count for row in rows) if every else len(rows)
            wrong += abs(found - length // PERIOD) > 1  # a time may be rounded across an edge
    size = options.file.stat().st_size
    print(f"| Bytes for each of {last.seq:,} readings | {size / last.seq:.1f} |")
    print(f"| {length // PERIOD:,.0f} readings of one point, ms | {spread(times['raw'], '.0f')} |")
    print(f"| The same as intervals of 5 minutes, ms | {spread(times['5m'], '.0f')} |")
    return wrong > 0


class Window(NamedTuple):
    """The lines' mean share of their limit, their changes a second, and the service's cores."""

    share: float
    changes: float
    cores: float


class Service:
    def __init__(self, lines: LightLines, process: subprocess.Popen) -> None:
        self._lines, self._pid, self._url = lines, process.pid, process.stdout.readline().split()[1]

    def watch(self, seconds: float) -> Window:
        before, used, began = self._lines.counts(), self._cpu(), time.monotonic()
        time.sleep(seconds)
        after, used, seconds = self._lines.counts(), self._cpu() - used, time.monotonic() - began
        replies = sum(b.replies - a.replies for a, b in zip(before, after, strict=True))
        return Window(statistics.mean(shares(before, after)), replies / seconds, used / seconds)

    def metric(self, name: str) -> float:
        lines = self._get("metrics").splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(f"{name} "))

    def failed_exchanges(self) -> int:
        """A simulator that is held up answers too late, and that step of `pv` is never read."""
        buses = json.loads(self._get("api/statistics"))["buses"]
        return sum(sum(unit["errors"].values()) for bus in buses for unit in bus["units"])

    def _get(self, path: str) -> str:
        with build_opener(ProxyHandler({})).open(self._url + path) as reply:
            return reply.read().decode()

    def _cpu(self) -> float:
        fields = Path(f"/proc/{self._pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def running(*command: object, **options) -> Iterator[subprocess.Popen]:
    with subprocess.Popen(list(map(str, command)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def serving(lines: LightLines, folder: Path, *options: object) -> Iterator[Service]:
    (plant := folder / "plant.toml").write_text(lines.plant())
    command = sys.executable, "-m", "rtubus", "serve", plant, "--http", 0, "--metrics", "lines"
    with running(*command, *options, stdout=subprocess.PIPE) as process:
        service = Service(lines, process)
        while not all(line.replies for line in lines.counts()) and process.poll() is None:
            time.sleep(0.1)
        time.sleep(WARM_UP)
        yield service


def stored(path: Path, until: float) -> Iterator[tuple[str, float]]:
    asked = Query(points=("pv",), until=until, limit=MOST_ROWS, after="0")
    while asked.after is not None:
        page = History(path).readings(asked)
        yield from ((row.device, row.value) for row in page.rows if row.value is not None)
        asked = replace(asked, after=page.next)


def recording(options: argparse.Namespace) -> bool:
    """Pairs of runs with and without the record, in turns of order. The file is beside FILE."""
    windows, lost, failed, rows = {False: [], True: []}, 0, 0, 0
    with (
        LightLines(-(-options.changes // CHANGES_A_LINE)) as lines,
        tempfile.TemporaryDirectory(dir=options.file.parent) as name,
    ):
        for number in range(options.rounds):
            path = Path(name, f"{number}.db")
            for records in (False, True)[:: -1 if number % 2 else 1]:
                with serving(lines, Path(name), *["--record", path] * records) as service:
                    windows[records].append(service.watch(options.seconds))
                    if records:  # failures are counted up to here, so changes must be too
                        until, failed = time.time(), failed + service.failed_exchanges()
            changes = list(stored(path, until))
            lost, rows = lost + missing(changes), rows + len(changes)
    pairs = list(zip(windows[False], windows[True], strict=True))
    cost = spread([1 - b.share / a.share for a, b in pairs], "+.2%")
    rate = spread([b.changes for _, b in pairs], ",.0f")
    print(f"| Changes a second from {lines.lines} lines | {rate} |")
    print(f"| What recording them costs the lines | {cost} |")
    print(f"| What it costs in cores | {spread([b.cores - a.cores for a, b in pairs], '.2f')} |")
    print(f"| Changes missing among {rows:,} stored; failed exchanges | {lost}; {failed} |")
    return lost > failed or not rows


@contextmanager
def broker(folder: Path) -> Iterator[int]:
    """Gives its port, which is on loopback."""
    if not (program := shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")):
        sys.exit("the MQTT case needs mosquitto and mosquitto-clients")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config = folder / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n")
    with running(program, "-c", config) as process:
        while process.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.05)
        yield port


class Delivery(NamedTuple):
    """What a subscriber saw. `delays` are from the line to it, and `forwarded` is a second."""

    window: Window
    changes: float
    delays: str
    forwarded: float
    lost: int
    merged: float
    failed: int


def deliver(how_many: int, seconds: float, backlog: int = 0) -> Delivery:
    with tempfile.TemporaryDirectory() as name, LightLines(how_many) as lines:
        heard, record = Path(name, "heard"), ["--record", Path(name, "record.db")] * bool(backlog)
        if backlog:
            write_record(record[1], islice(cold_rooms(), backlog))
        with broker(Path(name)) as port, heard.open("w") as file:
            subscriber = "mosquitto_sub", "-h", "127.0.0.1", "-p", port, "-t", "rtubus/value/+/pv"
            with (
                running(*subscriber, "-F", "%U %p", stdout=file),
                serving(lines, Path(name), "--mqtt", f"mqtt://127.0.0.1:{port}", *record) as it,
            ):
                began, owed = time.time(), backlog and it.metric("rtubus_mqtt_backlog")
                window = it.watch(seconds)
                ended, left = time.time(), backlog and it.metric("rtubus_mqtt_backlog")
                time.sleep(1)
                merged, failed = it.metric("rtubus_mqtt_merged_total"), it.failed_exchanges()
        messages = [line.split(" ", 1) for line in heard.read_text().splitlines()[:-1]]
    values = [json.loads(text) | {"came": float(came)} for came, text in messages]
    values = [each for each in values if began <= each["time"] < ended]
    changes = dict.fromkeys((each["device"], each["value"]) for each in values)  # less refreshes
    lost = missing(each for each in changes if each[1] is not None)
    cuts = statistics.quantiles([1000 * (each["came"] - each["time"]) for each in values], n=100)
    delays, length = f"{cuts[49]:.0f}, {cuts[98]:.0f}", ended - began
    return Delivery(
        window, len(changes) / length, delays, (owed - left) / length, lost, merged, failed
    )


def mqtt(options: argparse.Namespace) -> bool:
    it = deliver(options.lines, 2 * options.seconds)
    print(f"| Changes a second from {options.lines} lines | {it.window.changes:,.0f} |")
    print(f"| Changes a second at an MQTT subscriber | {it.changes:,.0f} |")
    print(f"| Missing there; merged; failed exchanges | {it.lost}; {it.merged:.0f}; {it.failed} |")
    print(f"| From the line to the subscriber, ms: p50, p99 | {it.delays} |")
    print(f"| Share of the lines' limit; cores | {it.window.share:.1%}; {it.window.cores:.2f} |")
    return it.lost > it.failed


def catching_up(options: argparse.Namespace) -> bool:
    """Live values from 8 lines, with no record and then while a backlog is forwarded."""
    runs = deliver(8, options.seconds / 2), deliver(8, options.seconds / 2, BACKLOG)
    for name, it in zip(("no backlog", "a backlog"), runs, strict=True):
        print(f"| 8 lines, {name}: share; ms at p50, p99 | {it.window.share:.1%}; {it.delays} |")
    print(f"| Readings of the backlog forwarded a second | {runs[1].forwarded:,.0f} |")
    return any(it.lost > it.failed for it in runs)


CASES = {"query": query, "recording": recording, "mqtt": mqtt, "catching-up": catching_up}
"""Each prints its rows, and returns whether readings were missing or wrong."""


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.record", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("step", choices=["build", "run"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--readings", type=int, default=50_000_000, help="to build")
    parser.add_argument("--only", choices=CASES, action="append", help="may be repeated")
    parser.add_argument("--seconds", type=float, default=4, help="of a run; MQTT takes twice it")
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--changes", type=int, default=2000, help="a second, to record")
    parser.add_argument("--lines", type=int, default=64, help="for MQTT")
    options = parser.parse_args(arguments)
    if options.step == "build":
        if options.file.exists():
            parser.error(f"{options.file} exists")
        write_record(options.file, islice(cold_rooms(), options.readings))
        return 0
    if not options.file.exists() and "query" in (options.only or CASES):
        parser.error(f"there is no {options.file}: build it first")
    print("| Case | Median (range) |\n|---|---|")
    wrong = [name for name in options.only or CASES if CASES[name](options)]
    if wrong:
        print(f"Readings were missing or wrong in: {', '.join(wrong)}", file=sys.stderr)
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
