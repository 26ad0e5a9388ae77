"""What more devices on a line cost."""

import time
from collections.abc import Callable, Iterator

from benchmarks.roster import POLL
from benchmarks.run import Run
from benchmarks.tables import Column, Table
from benchmarks.workload import LATENCY, SIXTEEN, Workload
from rtubus.bus.reading import select
from rtubus.bus.traits import traits_of
from rtubus.plant.ideal_line import IdealLine
from rtubus.profiles import load_profile
from rtubus.schedule.demands import Poll
from rtubus.schedule.dispatch import BusSettings
from rtubus.schedule.priority import Priority
from rtubus.schedule.scheduler import Scheduler
from rtubus.wire.driver import Link
from rtubus.wire.timing import Timing


def growth(run: Run) -> Iterator[Table]:
    """CPU and memory with ten times the devices."""
    table = Table(
        "growth",
        "Ten times the devices",
        [Column("cpu", "CPU ms/read", ".3f", "less"), Column("megabytes", "Resident MB")],
        "Each starts once every unit has been read.",
        label="Polling",
    )
    entries = {f"{units} units": (POLL, Workload(units=units)) for units in (25, 250)}
    for label, window in run.in_turns(entries, rounds=run.fewer_rounds):
        table.add(label, cpu=window.cpu_ms_each, megabytes=window.megabytes, **window.counts)
    table.compare("250 units", ["25 units"])
    yield table


def choose(run: Run) -> Iterator[Table]:
    """The scheduler's cost for each job, with no port and no decoding."""
    table = Table(
        "choose",
        "Choosing the next job",
        [Column("micros", "CPU us/job", better="less")],
        "One turn of the scheduler on an ideal line: it takes a report, then chooses and stages "
        "a job. The periodic polls fill 90% of the line.",
        label="Polls",
    )
    loads = {"continuous": 0.0, "periodic": 0.9}
    steps = {
        f"{units} units, {kind}": scheduler_at_work(units, load)
        for kind, load in loads.items()
        for units in (25, 250)
    }
    for label in run.order(steps, run.rounds):
        began, jobs = time.process_time(), 0
        while (spent := time.process_time() - began) < run.seconds / 5 or not jobs:
            jobs += steps[label]()
        table.add(label, micros=1e6 * spent / jobs)
    for kind in loads:
        table.compare(f"250 units, {kind}", [f"25 units, {kind}"])
    yield table


def scheduler_at_work(units: int, load: float = 0.0) -> Callable[[], int]:
    """A function that runs a warm scheduler for about 100 jobs, and returns how many.

    The polls take `load` of the line, or with 0 are continuous.
    """
    profile, workload = load_profile("km5"), Workload()
    timing = Timing(workload.baud)
    link = Link(timing, 0.0)
    scheduler = Scheduler(BusSettings("ideal", link), 0.0)
    line = IdealLine(scheduler, link, dict.fromkeys(range(1, units + 1), LATENCY))
    period = units / workload.limit / load if load else 0.0
    needs, meter = select(profile, SIXTEEN).needs, scheduler.meter
    for number in range(1, units + 1):
        unit = scheduler.unit(number)
        unit.declare(traits_of(profile))
        scheduler.reads.submit(Poll(unit, needs, Priority.NORMAL, lambda _: None, period), 0.0)

    def step(jobs: int = 100) -> int:
        before = meter.transactions
        line.run(line.now + jobs / workload.limit)
        return meter.transactions - before

    step(2 * units)
    return step
