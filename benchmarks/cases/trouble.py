"""Lines with dead units or damaged replies."""

import time
from collections.abc import Iterator

from benchmarks.roster import LIBMODBUS_LEGAL, MINIMALMODBUS, POLL, PYMODBUS, TMODBUS
from benchmarks.run import Run
from benchmarks.tables import Column, Table
from benchmarks.trial import Failed, Trial, Window, sweep_seconds
from benchmarks.workload import DEAD, Workload

MASTERS = (POLL, LIBMODBUS_LEGAL, PYMODBUS, MINIMALMODBUS, TMODBUS)
PROBE_CYCLE = 10.0
"""About how often rtubus probes each of 3 dead units on a full line: a fair window holds one."""
LONGEST_RETURN = 25.0

LOOP_POINTS = (
    "pv", "active_setpoint", "power", "setpoint", "alarms", "outputs", "status", "control_mode",
)  # fmt: skip
PROGRAM_POINTS = (
    "pv", "active_setpoint", "power", "setpoint", "alarms", "status",
    "program.step", "program.remaining",
)  # fmt: skip


def dead(run: Run) -> Iterator[Table]:
    """Good reads with 3 of 32 units dead, and how soon one that returns is read."""
    table = Table(
        "dead",
        "3 of 32 units dead",
        [
            Column("share", "% of its healthy rate"),
            Column("rate", "Good reads/s"),
            Column("wasted", "Requests to the dead", "d", summed=True),
            Column("found", "Seconds to find a unit that returns"),
        ],
        "rtubus is measured once it knows the dead. Peers wait 100 ms and do not retry. The time "
        "to find a unit is the worst case, in which it returns just after missing a request.",
    )
    workload = Workload(dead=DEAD)
    for name in run.turns(MASTERS):
        healthy = _healthy_rate(run, name)
        with run.trial(name, workload) as trial:
            window = _watch_sweeps(run, name, trial, workload)
            found = _time_to_find(trial, DEAD[0])
            counts = trial.finish(window)
            requests = window.within(trial.lines[0].requests())
        rate = (workload.units - len(DEAD)) / sweep_seconds(requests, DEAD)
        wasted = sum(request.unit in DEAD for request in requests)
        table.add(name, share=100 * rate / healthy, rate=rate, wasted=wasted, found=found, **counts)
    yield table


def refresh(run: Run) -> Iterator[Table]:
    """The time to read 8 points of each of 32 km5 controllers, of which 3 are dead."""
    workload = Workload(dead=DEAD, points=LOOP_POINTS, blocks=(range(1, 16),))
    yield _refresh(run, "refresh", "that fit one frame", MASTERS, workload)
    if not run.quick:
        workload = workload.but(points=PROGRAM_POINTS, blocks=(range(1, 13), range(0x246, 0x248)))
        masters = (POLL, MINIMALMODBUS)
        yield _refresh(run, "refresh-apart", "that take two frames", masters, workload)


def flips(run: Run) -> Iterator[Table]:
    """Good reads with a bit flipped in every 100th reply."""
    every = 100
    table = Table(
        "flips",
        "A bit flipped in every 100th reply",
        [Column("share", "% of its clean rate"), Column("rate", "Good reads/s")],
        "Peers retry twice, at once. Each window holds a whole number of flips.",
    )
    for name in run.turns(MASTERS):
        clean = _healthy_rate(run, name)
        with run.trial(name, Workload(flip_every=every, retries=2)) as trial:
            window = trial.watch(run.seconds, every + 2)
            counts = trial.finish(window)
            requests = window.within(trial.lines[0].requests())
        hundreds = (len(requests) - 1) // every
        rate = hundreds * (every - 1) / (requests[hundreds * every].time - requests[0].time)
        table.add(name, share=100 * rate / clean, rate=rate, **counts)
    yield table


def _refresh(run: Run, key: str, kind: str, masters: tuple[str, ...], workload: Workload) -> Table:
    blocks = " and ".join(f"{span.start:#x}-{span.stop - 1:#x}" for span in workload.blocks)
    table = Table(
        key,
        f"Refreshing 8 km5 points {kind}, 3 of 32 units dead",
        [Column("seconds", "Seconds a refresh", ".3f"), Column("ratio", "Times rtubus's", ".2f")],
        f"The points are {', '.join(workload.points)}. The hand-made blocks are {blocks}. Peers "
        "take dP as known, and give a dead unit one 100 ms timeout in each refresh.",
    )
    ours = None
    for name in run.turns(masters):
        ways = {", hand-made blocks": workload, ", point by point": workload.but(blocks=())}
        for way, asked in ({"": workload} if name == POLL else ways).items():
            with run.trial(name, asked) as trial:
                window = _watch_sweeps(run, name, trial, asked)
                counts = trial.finish(window)
                seconds = sweep_seconds(window.within(trial.lines[0].requests()), DEAD)
            ours = seconds if name == POLL else ours
            ratio = {"ratio": seconds / ours} if ours else {}
            table.add(name + way, seconds=seconds, **ratio, **counts)
    return table


def _healthy_rate(run: Run, name: str) -> float:
    with run.trial(name, Workload()) as trial:
        window = trial.watch(run.seconds)
        if trial.finish(window)["wrong"]:
            raise Failed(f"{name} read a wrong value on a healthy line")
    return window.rates[0]


def _watch_sweeps(run: Run, name: str, trial: Trial, workload: Workload) -> Window:
    seconds = max(run.seconds, PROBE_CYCLE) if name == POLL and not run.quick else run.seconds
    return trial.watch(seconds, workload.frames_per_sweep + workload.units // 2)


def _time_to_find(trial: Trial, unit: int) -> float:
    """Bring a dead unit back. The time is from the last request that it missed to the next."""
    (line,) = trial.lines
    line.set_device(unit, online=True)
    returned = time.monotonic()
    while time.monotonic() < returned + LONGEST_RETURN:
        time.sleep(0.5)
        asked = line.call(_request_times, unit)
        if heard := [at for at in asked if at > returned]:
            return heard[0] - asked[-len(heard) - 1]
    raise Failed(f"unit {unit} was not read within {LONGEST_RETURN:.0f} s of its return")


def _request_times(port, unit: int) -> list[float]:
    return [request.time for request in port.line.requests if request.unit == unit]
