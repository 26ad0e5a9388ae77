"""A whole site in the commands that users run, against the light simulator."""

import signal
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks.light import POINTS, LightLines, shares
from benchmarks.roster import POLL, RELEASED_POLL, Master
from benchmarks.run import Run
from benchmarks.tables import Column, Table
from benchmarks.trial import Failed, child, cpu_seconds, resident_megabytes, wait_until

FEW, MANY = 4, 128
SETTLING = 0.4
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
    note = "The output goes to a file. The last replies before the end may not be printed."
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
    names = {"rtubus": POLL, "released": RELEASED_POLL}
    with ExitStack() as stack:
        sites = {
            f"{who}, {count} lines": _Site(stack, run.masters[name], count, command, options)
            for who, name in names.items()
            if run.has(name)
            for count in (FEW, MANY)
        }
        for label in run.order(sites, run.fewer_rounds):
            table.add(label, **sites[label].turn(3 * run.seconds))
        for label, site in sites.items() if more else ():
            table.rows[label][0]["printed"] = site.printed()
    for who in names:
        table.compare(f"{who}, {MANY} lines", [f"{who}, {FEW} lines"])
    table.compare(f"rtubus, {MANY} lines", [f"released, {MANY} lines"])
    return table


class _Site:
    """A command that has read every unit twice, and is stopped between its turns."""

    def __init__(
        self, stack: ExitStack, master: Master, count: int, command: str, options: list[str]
    ) -> None:
        self._lines = lines = stack.enter_context(LightLines(count))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        plant, self._output, self._log = (folder / name for name in ("site.toml", "out", "log"))
        plant.write_text(lines.plant())
        arguments = [master.python or sys.executable, "-m", "rtubus", command, str(plant), *options]
        with self._output.open("w") as output, self._log.open("w") as log:
            started = child(arguments, stdout=output, stderr=log, env=master.environment)
            self._process = stack.enter_context(started)
        wait_until(self._is_warm, f"rtubus {command} to read {count} lines")
        self._process.send_signal(signal.SIGSTOP)

    def turn(self, seconds: float) -> dict[str, float]:
        lines, pid = self._lines, self._process.pid
        self._process.send_signal(signal.SIGCONT)
        time.sleep(SETTLING)
        before, began = lines.counts(), time.monotonic()
        cpu, simulator = cpu_seconds(pid), cpu_seconds(lines.pid)
        time.sleep(seconds)
        after, took = lines.counts(), time.monotonic() - began
        cpu, simulator = cpu_seconds(pid) - cpu, cpu_seconds(lines.pid) - simulator
        self._check_alive()
        self._process.send_signal(signal.SIGSTOP)

        def grown(count: str) -> int:
            return sum(
                getattr(b, count) - getattr(a, count) for a, b in zip(before, after, strict=True)
            )

        return {
            "least": 100 * min(shares(before, after)),
            "median": 100 * statistics.median(shares(before, after)),
            "cores": cpu / took,
            "megabytes": resident_megabytes(pid),
            "early": grown("early"),
            "simulator": simulator / took,
            "lateness": grown("late_ns") / 1e6 / max(1, grown("replies")),
        }

    def printed(self) -> float:
        """End the command, and count the good values of `pv` in its output."""
        self._process.send_signal(signal.SIGCONT)
        self._process.terminate()
        wait_until(lambda: self._process.poll() is not None, "rtubus to end")
        with self._output.open("rb") as output:
            good = sum(b'"pv"' in row and b'"good"' in row for row in output)
        return 100 * good / sum(line.replies for line in self._lines.counts())

    def _is_warm(self) -> bool:
        self._check_alive()
        return min(line.replies for line in self._lines.counts()) >= 2 * self._lines.units

    def _check_alive(self) -> None:
        if self._process.poll() is not None:
            raise Failed(f"rtubus stopped: {self._log.read_text()[-300:].strip()}")
