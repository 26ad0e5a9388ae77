"""A line's and a device's statistics in words, for the live table and the summary."""

from dataclasses import asdict

from rtubus.schedule.latency import REFERENCE
from rtubus.schedule.statistics import BusStatistics, PollStatistics, UnitStatistics

DEVICE_COLUMNS = ("p50", "p99", "window", "late", "errors", "period")
LEGEND = "Latency in ms (~: only a reference). Period in s, achieved/asked."


def line_figures(bus: BusStatistics) -> str:
    rate = bus.transactions / bus.elapsed if bus.elapsed else 0.0
    return f"{bus.baud} baud, load {bus.load:.1%}, {rate:.1f} exchanges/s"


def time_split(bus: BusStatistics) -> dict[str, float]:
    """The share of the line's time that went to each use."""
    parts = asdict(bus.time)
    whole = sum(parts.values()) or 1.0
    return {name: seconds / whole for name, seconds in parts.items()}


def device_figures(unit: UnitStatistics) -> tuple[str, ...]:
    """A cell for each of `DEVICE_COLUMNS`. The period is that of the poll furthest behind."""
    reads = unit.reads
    window = f"{'' if reads.late_is_breach else '~'}{(unit.window or REFERENCE) * 1000:g}"
    poll = max(unit.polls, key=_urgency, default=None)
    period = "-" if poll is None else f"{_number(poll.achieved)}/{_number(poll.asked)}"
    return (
        _milliseconds(reads.p50),
        _milliseconds(reads.p99),
        window,
        str(reads.late),
        str(sum(unit.errors.values())),
        period,
    )


def missed(unit: UnitStatistics) -> int:
    return sum(poll.missed for poll in unit.polls)


def is_behind(poll: PollStatistics) -> bool:
    return bool(poll.missed and poll.achieved and poll.achieved > 1.02 * poll.asked)


def _urgency(poll: PollStatistics) -> tuple[float, float]:
    return (poll.achieved or 0) / poll.asked if is_behind(poll) else 0, -poll.asked


def _milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1000:.1f}"


def _number(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{round(seconds, 3):.3g}" if seconds < 100 else f"{seconds:.0f}"
