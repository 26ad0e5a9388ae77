"""A whole site in the commands that users run, against the light simulator."""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.light import POINTS, LightLines, shares
from benchmarks.roster import POLL, RELEASED_POLL, Master
from benchmarks.run import Run
from benchmarks.tables import Column, Table
from benchmarks.trial import Failed, child, cpu_seconds, resident_megabytes, wait_until

FEW, MANY = 4, 128
COLUMNS = [
    Column("least", "Worst line, % of the limit", ".2f", "more"),
    Column("median", "Median line", ".2f", "more"),
    Column("cores", "Cores", ".2f", "less"),
    Column("megabytes", "Resident MB", ".0f"),
    Column("early", "Early", "d", shown="sum"),
    Column("simulator", "Simulator's cores", ".2f"),
    Column("lateness", "Its lateness, ms a reply", ".3f"),
]


def serve(run: Run) -> Iterator[Table]:
    """128 full lines in `rtubus serve`, beside 4."""
    yield _site(run, "serve", ["--http", "127.0.0.1:0"], "No client is connected.", [])


def poll(run: Run) -> Iterator[Table]:
    """128 full lines in `rtubus poll --format jsonl`, beside 4."""
    note = "The output goes to a file. Printing lags, so one round's share can pass 100%."
    printed = Column("printed", "% of replies printed")
    yield _site(run, "poll", ["--format", "jsonl"], note, [printed])


def _site(run: Run, command: str, options: list[str], note: str, more: list[Column]) -> Table:
    table = Table(
        command,
        f"Full lines of 32 km5 in `rtubus {command}`",
        COLUMNS + more,
        f"Each is polled flat out for {', '.join(POINTS)}, and pv changes in every reply. One "
        f"simulator serves all the lines, and its lateness counts against rtubus. {note}",
    )
    few, many, released = f"rtubus, {FEW} lines", f"rtubus, {MANY} lines", f"released, {MANY} lines"
    sites = {few: (POLL, FEW), many: (POLL, MANY), released: (RELEASED_POLL, MANY)}
    for label in run.order([each for each in sites if run.has(sites[each][0])], run.fewer_rounds):
        name, count = sites[label]
        with LightLines(count) as lines, tempfile.TemporaryDirectory() as folder:
            arguments = [command, str(plant := Path(folder, "site.toml")), *options]
            plant.write_text(lines.plant())
            figures = _measure(run.masters[name], arguments, lines, Path(folder), 3 * run.seconds)
        table.add(label, **figures)
    table.compare(many, [few, released])
    return table


def _measure(
    master: Master, arguments: list[str], lines: LightLines, folder: Path, seconds: float
) -> dict[str, float]:
    """Start the command, let it read every unit twice, and watch it."""
    command = [master.python or sys.executable, "-m", "rtubus", *arguments]
    with (
        (folder / "output").open("w+b") as output,
        (folder / "log").open("w") as log,
        child(command, stdout=output, stderr=log, env=master.environment) as process,
    ):

        def is_warm() -> bool:
            if process.poll() is not None:
                raise Failed(f"rtubus stopped: {(folder / 'log').read_text()[-300:].strip()}")
            return min(line.replies for line in lines.counts()) >= 2 * lines.units

        wait_until(is_warm, f"rtubus {arguments[0]} to read {lines.lines} lines")
        start, answered = os.fstat(output.fileno()).st_size, _replies(lines)
        figures = _watch(process.pid, lines, seconds)
        answered, end = _replies(lines) - answered, os.fstat(output.fileno()).st_size
        is_warm()
        if arguments[0] == "poll":
            rows = os.pread(output.fileno(), end - start, start).splitlines()
            good = sum(b'"pv"' in row and b'"good"' in row for row in rows)
            figures["printed"] = 100 * good / max(1, answered)
    return figures


def _replies(lines: LightLines) -> int:
    return sum(line.replies for line in lines.counts())


def _watch(pid: int, lines: LightLines, seconds: float) -> dict[str, float]:
    before, began = lines.counts(), time.monotonic()
    cpu, simulator = cpu_seconds(pid), cpu_seconds(lines.pid)
    time.sleep(seconds)
    after, took = lines.counts(), time.monotonic() - began

    def grown(count: str) -> int:
        return sum(getattr(each, count) for each in after) - sum(
            getattr(each, count) for each in before
        )

    return {
        "cores": (cpu_seconds(pid) - cpu) / took,
        "simulator": (cpu_seconds(lines.pid) - simulator) / took,
        "least": 100 * min(shares(before, after)),
        "median": 100 * statistics.median(shares(before, after)),
        "megabytes": resident_megabytes(pid),
        "early": grown("early"),
        "lateness": grown("late_ns") / 1e6 / max(1, grown("replies")),
    }
