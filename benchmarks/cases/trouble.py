"""Trouble as it starts: units that lose power or were never there, and replies that go wrong."""

import random
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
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
AT_ONCE = 2
"""Rounds of the outage that run together. Its lines are half idle, and its rounds are long."""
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
        "Each round cuts the power to other units. Peers know no `offline`.",
    )
    others = (*LEGAL_PEERS, RELEASED_POLL)
    for first in range(0, run.fewer_rounds, AT_ONCE):
        entries = {}
        for number in range(first, min(first + AT_ONCE, run.fewer_rounds)):
            dying = tuple(random.Random(number).sample(range(2, 33), 8))
            workload = LOOP.but(dead=dying, starts_alive=True, period=1.0, write_every=0.2)
            entries |= {f"{name} {number}": (name, workload) for name in (POLL, *others)}
        with run.side_by_side(entries) as trials:
            time.sleep(1.5 + first / run.fewer_rounds)
            cuts = [each.line.switch(each.workload.dead, online=False) for each in trials.values()]
            time.sleep(WATCHED)
            for each in trials.values():
                each.report()
                each.end()
            for each, cut in zip(trials.values(), cuts, strict=True):
                table.add(each.name, **_after_outage(each, cut), **each.counts())
    table.compare(POLL, others)
    yield table


def _after_outage(trial: Trial, cut: float) -> dict[str, float]:
    dying, end = trial.workload.dead, cut + WATCHED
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
    starts: list[_Start] = []
    with ExitStack() as stack:
        for number in range(run.fewer_rounds):
            missing = tuple(random.Random(number).sample(range(1, 129), 10))
            entries = alike((POLL, *others), FIRST_FOUR.but(units=128, dead=missing))
            trials = stack.enter_context(run.side_by_side(entries))
            starts.extend(map(_Start, trials.values()))
            time.sleep(2.5)  # asking the simulator holds it up, so not before most have finished
            # The released commit takes several times as long, and may finish during later rounds.
            wait_until(lambda: _have_finished(starts, but=RELEASED_POLL), "the units to be read")
        wait_until(lambda: _have_finished(starts), "the units to be read")
        for start in starts:
            table.add(start.trial.name, seconds=start.seconds, **start.trial.counts())
    table.compare(POLL, others)
    yield table


class _Start:
    """A master's first sweep. `seconds` is 0 until that is over, and the master is then ended."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.seconds = trial, 0.0
        self._requests: list[SeenRequest] = []

    def look(self) -> None:
        if self.seconds:
            return
        workload = self.trial.workload
        self._requests += self.trial.line.take_requests()
        reads = reversed(_reads_of_pv(self._requests))
        first = {each.unit: each.time for each in reads if each.unit not in workload.dead}
        if len(first) == workload.units - len(workload.dead):
            self.seconds = max(first.values()) - self._requests[0].time
            self.trial.report()
            self.trial.end()


def _have_finished(starts: list[_Start], but: str = "") -> bool:
    for start in starts:
        start.look()
    return all(start.seconds or start.trial.name == but for start in starts)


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
