"""Lines whose dead units are known."""

import statistics
import time
from collections.abc import Iterable, Iterator
from itertools import pairwise

from benchmarks.roster import LEGAL_PEERS, MINIMALMODBUS, POLL, PYMODBUS
from benchmarks.run import Run, alike
from benchmarks.tables import Column, Table
from benchmarks.trial import Trial, wait_until
from benchmarks.workload import LOOP, Workload
from rtubus.sim.log import SeenRequest

DEAD = (8, 16, 24)
PEERS = (*LEGAL_PEERS, PYMODBUS)
PROGRAM_POINTS = (
    "pv", "active_setpoint", "power", "setpoint", "alarms", "status",
    "program.step", "program.remaining",
)  # fmt: skip
BLOCKS, SINGLY = ", hand-made blocks", ", point by point"
APART = " (two frames)"


def dead(run: Run) -> Iterator[Table]:
    """Good reads with 3 of 32 units dead, and how soon one that returns is read."""
    table = Table(
        "dead",
        "3 of 32 units dead",
        [
            Column("share", "% of the limit", better="more", shown="mean"),
            Column("rate", "Good reads/s", shown="mean"),
            Column("found", "Seconds to find a unit that returns"),
        ],
        "rtubus is measured once it knows the dead. Its probes are rare, so these are means. The "
        "time to find a unit is the worst case, in which it returns just after missing a request.",
    )
    workload = Workload(dead=DEAD)
    with run.side_by_side(alike((POLL, *PEERS), workload)) as trials:
        edges = _watch(trials.values(), run.fewer_rounds, 2.0)
        back = {name: each.line.switch(DEAD[:1], online=True) for name, each in trials.items()}
        for name, each in trials.items():
            requests = _until_found(each, back[name])
            for seconds in _sweeps(requests, edges):
                rate = (workload.units - len(DEAD)) / seconds
                table.add(name, share=100 * rate / workload.limit, rate=rate)
            asked = [request.time for request in requests if request.unit == DEAD[0]]
            missed = max(at for at in asked if at < back[name])
            found = min(at for at in asked if at > back[name]) - missed
            table.rows[name][0] |= {"found": found, **each.counts()}
    table.compare(POLL, PEERS)
    yield table


def refresh(run: Run) -> Iterator[Table]:
    """The time to read 8 points of each of 32 km5 controllers, of which 3 are dead."""
    together = LOOP.but(dead=DEAD)
    apart = together.but(points=PROGRAM_POINTS, blocks=(range(1, 13), range(0x246, 0x248)))
    table = Table(
        "refresh",
        "Refreshing 8 km5 points, 3 of 32 units dead",
        [Column("seconds", "Seconds a refresh", ".3f", "less", "mean")],
        f"The points are {', '.join(together.points)}, which fit one frame; for two frames, "
        f"{', '.join(apart.points)}. Peers take dP as known, and give a dead unit one timeout in "
        "each refresh.",
    )
    peers = {name + BLOCKS: (name, together) for name in PEERS}
    peers[MINIMALMODBUS + SINGLY] = MINIMALMODBUS, together.but(blocks=())
    two_frames = {POLL + APART: (POLL, apart), MINIMALMODBUS + APART: (MINIMALMODBUS, apart)}
    with run.side_by_side({POLL: (POLL, together), **peers, **two_frames}) as trials:
        edges = _watch(trials.values(), run.fewer_rounds, 2.0)
        for label, each in trials.items():
            each.report()
            each.end()
            for seconds in _sweeps(each.line.take_requests(), edges):
                table.add(label, seconds=seconds)
            table.rows[label][0] |= each.counts()
    table.compare(POLL, peers)
    table.compare(POLL + APART, [MINIMALMODBUS + APART])
    yield table


def _watch(trials: Iterable[Trial], rounds: int, seconds: float) -> list[float]:
    """Wait out the rounds, once every master is under way. Gives the times at their edges."""
    for each in trials:
        each.warm_up(each.workload.frames_per_sweep)
        if each.name == POLL:
            wait_until(lambda each=each: each.report().settled, "rtubus to know the dead")
    time.sleep(1)  # or the first sweep would be timed from before that
    began = time.monotonic()
    time.sleep(rounds * seconds)
    return [began + number * seconds for number in range(rounds + 1)]


def _until_found(trial: Trial, back: float) -> list[SeenRequest]:
    requests: list[SeenRequest] = []

    def found() -> bool:
        requests.extend(trial.line.take_requests())
        return any(each.unit == DEAD[0] and each.time > back for each in requests)

    wait_until(found, f"{trial.name} to find unit {DEAD[0]}", 0.5)
    trial.report()
    trial.end()
    return requests


def _sweeps(requests: list[SeenRequest], edges: list[float]) -> Iterator[float]:
    """For each round, the mean time since a live unit's block was last read."""
    latest, intervals = {}, []
    for request in requests:
        if request.unit not in DEAD:
            if (key := (request.unit, request.address)) in latest:
                intervals.append((request.time, request.time - latest[key]))
            latest[key] = request.time
    for start, end in pairwise(edges):
        yield statistics.fmean(seconds for at, seconds in intervals if start <= at < end)
