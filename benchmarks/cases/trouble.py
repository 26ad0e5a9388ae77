"""Trouble as it starts: units that lose power or were never there, and replies that go wrong."""

import random
import time
from collections.abc import Iterable, Iterator
from itertools import pairwise

from benchmarks.masters.task import waited
from benchmarks.roster import LEGAL_PEERS, POLL, READ, RELEASED_POLL, RELEASED_READ
from benchmarks.run import Run, alike
from benchmarks.tables import Column, Table
from benchmarks.trial import Trial, wait_until
from benchmarks.workload import FIRST_FOUR, LOOP, Workload
from rtubus.profiles import load_profile
from rtubus.sim.log import SeenRequest

WATCHED = 8.0
"""For how long an outage is watched."""
LOSSES = {
    "lost": ("lost_reply", "is lost"),
    "cut": ("cut", "is cut off"),
    "flipped": ("flip", "has a bit flipped"),
}


def outage(run: Run) -> Iterator[Table]:
    """32 units polled each second, of which 8 lose power at once."""
    table = Table(
        "outage",
        "32 km5 polled each second; 8 lose power at once",
        [
            Column("unread", "Longest that a healthy unit went unread, s", ".2f", "less"),
            Column("wait", "Longest wait of an urgent write, ms", ".0f", "less"),
            Column("offline", "Seconds until all 8 are offline"),
        ],
        f"Watched for {WATCHED:g} s, with about five urgent writes a second to a healthy unit. "
        "Each round cuts the power to other units, at another moment. Peers know no `offline`.",
    )
    others = (*LEGAL_PEERS, RELEASED_POLL)
    for number in range(run.fewer_rounds):
        chance = random.Random(number)
        dying = tuple(chance.sample(range(2, 33), 8))
        workload = LOOP.but(dead=dying, starts_alive=True, period=1.0, write_every=0.2)
        with run.side_by_side(alike((POLL, *others), workload)) as trials:
            time.sleep(1.5 + chance.random())
            cut = {name: each.line.switch(dying, online=False) for name, each in trials.items()}
            time.sleep(WATCHED)
            for each in trials.values():
                each.report()
            for name, each in trials.items():
                each.end()
                figures = _after_outage(each, dying, cut[name])
                table.add(name, **figures, **each.counts())
    table.compare(POLL, others)
    yield table


def _after_outage(trial: Trial, dying: tuple[int, ...], cut: float) -> dict[str, float]:
    end = cut + WATCHED
    requests = [each for each in trial.line.take_requests() if each.time <= end]
    times = {unit: [] for unit in range(1, trial.workload.units + 1) if unit not in dying}
    for request in _reads_of_pv(requests):
        times.get(request.unit, []).append(request.time)
    spans = (pairwise([*(each or [cut]), end]) for each in times.values())
    figures = {"unread": max(b - a for each in spans for a, b in each if b > cut)}
    if writes := [each for each in requests if each.values and each.time > cut]:
        figures["wait"] = 1e3 * max(waited(each.values[0], each.time) for each in writes)
    if trial.tally.settled:
        figures["offline"] = trial.tally.settled - cut
    return figures


def absent(run: Run) -> Iterator[Table]:
    """Starting with 10 of 128 units absent."""
    table = Table(
        "absent",
        "Starting with 10 of 128 units absent",
        [Column("seconds", "Seconds until all the others were read", ".2f", "less")],
        "Four registers of each, timed from the master's first request. Each round leaves out "
        "other units.",
    )
    others = (*LEGAL_PEERS, RELEASED_POLL)
    for number in range(run.fewer_rounds):
        missing = tuple(random.Random(number).sample(range(1, 129), 10))
        workload = FIRST_FOUR.but(units=128, dead=missing)
        with run.side_by_side(alike((POLL, *others), workload)) as trials:
            time.sleep(2.5)  # asking the simulator holds it up, so not before most have finished
            for name, each in trials.items():
                table.add(name, seconds=_first_sweep(each), **each.counts())
    table.compare(POLL, others)
    yield table


def _first_sweep(trial: Trial) -> float:
    workload, requests, first = trial.workload, [], {}

    def has_read_all() -> bool:
        requests.extend(trial.line.take_requests())
        for each in _reads_of_pv(requests):
            if each.unit not in workload.dead:
                first.setdefault(each.unit, each.time)
        return len(first) == workload.units - len(workload.dead)

    wait_until(has_read_all, f"{trial.name} to read every unit", 0.25)
    trial.report()
    trial.end()
    return max(first.values()) - requests[0].time


def lossy(run: Run) -> Iterator[Table]:
    """Awaited reads with one reply in 11 lost, cut off or damaged."""
    points = (*FIRST_FOUR.points, "setpoint", "SP2", "SP3", "SP4")
    workload = Workload(units=4, points=points, blocks=(range(1, 5), range(6, 10)), declared=True)
    others = (*LEGAL_PEERS, RELEASED_READ)
    for key, (fault, words) in LOSSES.items():
        table = Table(
            f"lossy-{key}",
            f"Awaited reads when one reply in 11 {words}",
            [Column("rate", "Good reads/s", better="more")],
            "Two blocks of 4 registers from each of 4 km5. rtubus tries a failed read again, and "
            "peers go on to the next.",
        )
        with run.side_by_side(alike((READ, *others), workload.but(fault=fault))) as trials:
            time.sleep(1)
            marks = {name: _good_reads(each) for name, each in trials.items()}
            for _ in range(run.fewer_rounds):
                time.sleep(3 * run.seconds)
                for name, each in trials.items():
                    (before, began), marks[name] = marks[name], _good_reads(each)
                    after, ended = marks[name]
                    table.add(name, rate=(after - before) / (ended - began), **each.counts())
        table.compare(READ, others)
        yield table


def _good_reads(trial: Trial) -> tuple[float, float]:
    return trial.report().right / 4, time.monotonic()


def _reads_of_pv(requests: Iterable[SeenRequest]) -> list[SeenRequest]:
    addresses = load_profile("km5").point("pv").addresses
    return [
        each
        for each in requests
        if not each.values and any(0 <= at - each.address < each.quantity for at in addresses)
    ]
