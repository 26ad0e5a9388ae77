"""A line's and a device's statistics in words, and what a run of polls came to."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict

from rtubus.cli.output import counted, span, table_text
from rtubus.profiles import Quality
from rtubus.schedule.meter import REFERENCE
from rtubus.schedule.statistics import BusStatistics, PollStatistics, UnitStatistics

MOST_DEVICES = 12

DEVICE_COLUMNS = ("p50", "p99", "window", "late", "errors", "period")
LEGEND = "Latency in ms (~: only a reference). Period in s, achieved/asked."


def summary(qualities: Counter[Quality], statistics: Mapping[str, BusStatistics]) -> str:
    kinds = ", ".join(f"{qualities[kind]:,} {kind}" for kind in Quality if qualities[kind])
    lines = [counted(qualities.total(), "reading") + (f": {kinds}" if kinds else "")]
    if dropped := sum(bus.dropped_readings for bus in statistics.values()):
        lines[0] += f"; {dropped:,} more were dropped, as the output was not read in time"
    for bus in statistics.values():
        lines += _bus(bus)
    units = [unit for bus in statistics.values() for unit in bus.units.values() if unit.requests]
    if len(units) > MOST_DEVICES:
        lines.append(f"The {MOST_DEVICES} worst of {len(units)} devices:")
        units = sorted(units, key=_badness, reverse=True)[:MOST_DEVICES]
    if units:
        columns = ("device", "state", *DEVICE_COLUMNS, "missed")
        rows = [(u.name, u.state, *device_figures(u), missed(u)) for u in units]
        lines.append(table_text(columns, rows) + LEGEND)
    return "\n".join(lines)


def _bus(bus: BusStatistics) -> Iterator[str]:
    yield f"{bus.name}: {line_figures(bus)} for {span(bus.elapsed)}, {bus.driver} driver"
    shares = time_split(bus).items()
    yield "  time: " + ", ".join(f"{use} {share:.1%}" for use, share in shares)
    units = bus.units.values()
    errors = sum((Counter(unit.errors) for unit in units), Counter[str]())
    trouble = {
        **errors,
        "retries": sum(unit.retries for unit in units),
        "missed periods": sum(map(missed, units)),
        "units offline": sum(unit.state == "offline" for unit in units),
        "port reopened": bus.reopens,
    }
    if found := [f"{name} {count:,}" for name, count in trouble.items() if count]:
        yield f"  trouble: {', '.join(found)}"
    if bus.port_error:
        yield f"  {bus.port_error}"


def _badness(unit: UnitStatistics) -> tuple[bool, int, int, float]:
    errors = sum(unit.errors.values())
    return unit.state == "offline", errors, missed(unit), unit.reads.p99 or 0.0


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
