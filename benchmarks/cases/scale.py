"""More lines, more devices and more time."""

import statistics
import time
from collections.abc import Callable, Iterator

from benchmarks.roster import POLL, POLL_TRIO
from benchmarks.run import Run
from benchmarks.tables import Column, Table
from benchmarks.trial import Window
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

CPU = Column("cpu", "CPU ms/read", ".3f")
MEMORY = Column("megabytes", "Resident MB")


def lines(run: Run) -> Iterator[Table]:
    """One process that keeps 32 lines of 32 units full."""
    table = Table(
        "lines",
        "One process, 32 full lines of 32 units",
        [
            Column("least", "Worst line, % of the limit", ".2f"),
            Column("median", "Median line", ".2f"),
            Column("cores", "Cores", ".2f"),
            CPU,
            MEMORY,
            Column("simulator", "Simulator's cores", ".2f"),
            Column("lateness", "Its lateness, ms a reply", ".3f"),
        ],
        "One simulator serves all the lines, and its lateness counts against the master.",
    )
    workload = Workload(lines=32)
    for name in run.turns((POLL,) if run.quick else (POLL, POLL_TRIO)):
        with run.trial(name, workload) as trial:
            trial.watch(0, workload.units)
            window = trial.watch(2 * run.seconds)
            counts = trial.finish(window)
        shares = [100 * rate / workload.limit for rate in window.rates]
        table.add(
            name,
            least=min(shares),
            median=statistics.median(shares),
            cores=window.cpu / window.seconds,
            cpu=window.cpu_ms_each,
            megabytes=window.last.megabytes,
            simulator=(window.last.simulator_cpu - window.first.simulator_cpu) / window.seconds,
            lateness=1e3 * statistics.fmean(line.mean_lateness for line in window.last.lines),
            **counts,
        )
    yield table


def growth(run: Run) -> Iterator[Table]:
    """CPU and memory with ten times the devices, and over ten times as long."""
    table = Table(
        "growth",
        "Ten times the devices, and ten times the duration",
        [CPU, Column("ratio", "Times the first row's", ".2f"), MEMORY._replace(style=".2f")],
        "Each starts once every unit has been read.",
        label="Polling",
    )
    for name in run.turns((POLL,)):
        with run.trial(name, Workload(units=25)) as trial:
            trial.watch(0, 25)
            short = trial.watch(run.seconds)
            long = Window(short.first, trial.watch(9 * run.seconds).last)
            counts = trial.finish(long)
        with run.trial(name, Workload(units=250)) as trial:
            trial.watch(0, 250)
            wide = trial.watch(run.seconds)
            wide_counts = trial.finish(wide)
        for label, window, seen in (
            (f"25 units for {run.seconds:g} s", short, counts),
            (f"25 units for {10 * run.seconds:g} s", long, counts),
            (f"250 units for {run.seconds:g} s", wide, wide_counts),
        ):
            cpu, megabytes = window.cpu_ms_each, window.last.megabytes
            seen = seen | window.violations
            table.add(label, cpu=cpu, ratio=cpu / short.cpu_ms_each, megabytes=megabytes, **seen)
    yield table


def choose(run: Run) -> Iterator[Table]:
    """The scheduler's cost for each job, with no port and no decoding."""
    table = Table(
        "choose",
        "Choosing the next job",
        [Column("micros", "CPU us/job"), Column("ratio", "Times 25 units'", ".2f")],
        "One turn of the scheduler on an ideal line: it takes a report, then chooses and stages "
        "a job. The periodic polls fill 90% of the line.",
        label="Polls",
    )
    for _ in range(run.rounds):
        for kind, load in (("continuous", 0.0), ("periodic", 0.9)):
            costs = {}
            for units in (25, 250):
                step = scheduler_at_work(units, load)
                began, jobs = time.process_time(), 0
                while (spent := time.process_time() - began) < run.seconds / 4:
                    jobs += step()
                costs[units] = 1e6 * spent / jobs
                table.add(
                    f"{units} units, {kind}", micros=costs[units], ratio=costs[units] / costs[25]
                )
    yield table


def scheduler_at_work(units: int, load: float = 0.0) -> Callable[[], int]:
    """A function that runs a warm scheduler for about 100 jobs, and returns how many.

    The polls take `load` of the line, or with 0 are continuous.
    """
    profile, workload = load_profile("km5"), Workload()
    timing = Timing(workload.baud)
    scheduler = Scheduler(BusSettings("ideal", Link(timing, 0.0)), 0.0)
    line = IdealLine(scheduler, timing, dict.fromkeys(range(1, units + 1), LATENCY))
    period = units / workload.limit / load if load else 0.0
    needs, meter = select(profile, SIXTEEN).needs, scheduler.dispatcher.meter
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
