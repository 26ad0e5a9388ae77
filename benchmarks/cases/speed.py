"""A healthy line, kept as full as each master can keep it."""

import statistics
from collections.abc import Iterable, Iterator
from itertools import pairwise

from benchmarks.roster import (
    MINIMALMODBUS,
    OURS,
    PEERS,
    POLL,
    POLL_PYSERIAL,
    POLL_TRIO,
    PYMODBUS,
    READ,
    TMODBUS,
)
from benchmarks.run import Run
from benchmarks.tables import Column, Table
from benchmarks.workload import Workload

SHARE = Column("share", "% of the limit", ".2f")
RATE = Column("rate", "Reads/s")
LOST = Column("lost", "Median us lost a read", ".0f")
CPU = Column("cpu", "CPU ms/read", ".3f")


def limit(run: Run) -> Iterator[Table]:
    """16-register reads against the legal limit, and the CPU that each costs."""
    for baud in (38400,) if run.quick else (9600, 38400, 115200):
        workload = Workload(baud=baud)
        table = Table(
            f"limit-{baud}",
            f"16-register reads at {baud} baud",
            [SHARE, RATE, LOST, CPU],
            f"The limit is {workload.limit:.1f} reads a second. CPU is that of the master's whole "
            "process, which decodes and checks 16 values for each read.",
        )
        yield _fill(table, run, OURS + PEERS, workload)


def busy(run: Run) -> Iterator[Table]:
    """The same at 38400 baud, while the master's process has other work."""
    looped = (POLL, POLL_TRIO, READ, POLL_PYSERIAL, PYMODBUS, TMODBUS)
    table = Table("busy-thread", "Beside a spinning Python thread", [SHARE, RATE])
    yield _fill(table, run, (*looped, MINIMALMODBUS), Workload(disturbance="thread"))
    table = Table("busy-loop", "With the event loop blocked for 50 ms in every 100", [SHARE, RATE])
    yield _fill(table, run, looped, Workload(disturbance="loop"))


def _fill(table: Table, run: Run, names: Iterable[str], workload: Workload) -> Table:
    for name in run.turns(names):
        with run.trial(name, workload) as trial:
            window = trial.watch(run.seconds)
            (rate,) = window.rates
            counts = trial.finish(window)
            times = [request.time for request in window.within(trial.lines[0].requests())]
        cycle = statistics.median(later - earlier for earlier, later in pairwise(times))
        share, lost = 100 * rate / workload.limit, 1e6 * (cycle - 1 / workload.limit)
        table.add(name, share=share, rate=rate, lost=lost, cpu=window.cpu_ms_each, **counts)
    return table
