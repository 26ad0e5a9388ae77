"""A healthy line, kept as full as each master can keep it."""

import statistics
from collections.abc import Iterable, Iterator
from itertools import pairwise

from benchmarks.roster import (
    LEGAL_PEERS,
    LIBMODBUS_LEGAL,
    MINIMALMODBUS,
    OURS,
    PEERS,
    POLL,
    POLL_PYSERIAL,
    PYMODBUS,
    READ,
    RELEASED_POLL,
    RELEASED_READ,
    TMODBUS,
)
from benchmarks.run import Run, alike
from benchmarks.tables import Column, Table
from benchmarks.workload import Workload

BAUDS = (9600, 38400, 115200)
SHARE = Column("share", "% of the limit", ".2f", "more")
RATE = Column("rate", "Reads/s")
LOST = Column("lost", "Median us lost a read", ".0f")
CPU = Column("cpu", "CPU ms/read", ".3f", "less")


def limit(run: Run) -> Iterator[Table]:
    """16-register reads against the legal limit, and the CPU that each costs."""
    for baud in (38400,) if run.quick else BAUDS:
        workload = Workload(baud=baud)
        table = Table(
            f"limit-{baud}",
            f"16-register reads at {baud} baud",
            [SHARE, RATE, LOST, CPU],
            f"The limit is {workload.limit:.1f} reads a second. CPU is that of the master's whole "
            "process, which decodes and checks 16 values for each read.",
        )
        ours, peers = (OURS, PEERS) if baud == 38400 else ((POLL, READ), (*LEGAL_PEERS, PYMODBUS))
        _fill(table, run, (*ours, RELEASED_POLL, RELEASED_READ, *peers), workload)
        table.compare(POLL, (MINIMALMODBUS, LIBMODBUS_LEGAL, TMODBUS, RELEASED_POLL))
        table.compare(READ, (MINIMALMODBUS, LIBMODBUS_LEGAL, TMODBUS, RELEASED_READ))
        yield table


def sleeping(run: Run) -> Iterator[Table]:
    """Awaited reads against a slave that sleeps between bytes."""
    for baud in (38400,) if run.quick else BAUDS:
        table = Table(
            f"sleeping-{baud}",
            f"Against a slave that sleeps between bytes, at {baud} baud",
            [SHARE, LOST, CPU],
            "Each byte of a reply is handed over by itself, and the cores are free to sleep.",
        )
        _fill(table, run, (READ, MINIMALMODBUS), Workload(baud=baud, sleeps=True))
        table.compare(READ, [MINIMALMODBUS])
        yield table


def busy(run: Run) -> Iterator[Table]:
    """The share of the limit while the master's process has other work."""
    looped = (POLL, READ, POLL_PYSERIAL, PYMODBUS, TMODBUS)
    for kind, title, names in (
        ("thread", "Beside a spinning Python thread", (*looped, MINIMALMODBUS)),
        ("loop", "With the event loop blocked for 50 ms in every 100", looped),
    ):
        table = Table(f"busy-{kind}", title, [SHARE, RATE])
        _fill(table, run, names, Workload(disturbance=kind), run.fewer_rounds)
        for ours in (POLL, READ):
            table.compare(ours, (PYMODBUS, TMODBUS, MINIMALMODBUS))
        yield table


def _fill(table: Table, run: Run, names: Iterable[str], work: Workload, rounds: int = 0) -> None:
    for name, window in run.in_turns(alike(names, work), rounds=rounds):
        cycle = statistics.median(b.time - a.time for a, b in pairwise(window.requests))
        table.add(
            name,
            share=100 * window.rate / work.limit,
            rate=window.rate,
            lost=1e6 * (cycle - 1 / work.limit),
            cpu=window.cpu_ms_each,
            **window.counts,
        )
