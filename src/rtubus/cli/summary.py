"""What a run of polls came to."""

from collections import Counter
from collections.abc import Iterator, Mapping

from rtubus.cli import figures
from rtubus.cli.output import counted, span, table_text
from rtubus.profiles import Quality
from rtubus.schedule.statistics import BusStatistics, UnitStatistics

MOST_DEVICES = 12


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
        columns = ("device", "state", *figures.DEVICE_COLUMNS, "missed")
        rows = [(u.name, u.state, *figures.device_figures(u), figures.missed(u)) for u in units]
        lines.append(table_text(columns, rows) + figures.LEGEND)
    return "\n".join(lines)


def _bus(bus: BusStatistics) -> Iterator[str]:
    yield f"{bus.name}: {figures.line_figures(bus)} for {span(bus.elapsed)}, {bus.driver} driver"
    shares = figures.time_split(bus).items()
    yield "  time: " + ", ".join(f"{use} {share:.1%}" for use, share in shares)
    units = bus.units.values()
    errors = sum((Counter(unit.errors) for unit in units), Counter[str]())
    trouble = {
        **errors,
        "retries": sum(unit.retries for unit in units),
        "missed periods": sum(map(figures.missed, units)),
        "units offline": sum(unit.state == "offline" for unit in units),
        "port reopened": bus.reopens,
    }
    if found := [f"{name} {count:,}" for name, count in trouble.items() if count]:
        yield f"  trouble: {', '.join(found)}"
    if bus.port_error:
        yield f"  {bus.port_error}"


def _badness(unit: UnitStatistics) -> tuple[bool, int, int, float]:
    errors = sum(unit.errors.values())
    return unit.state == "offline", errors, figures.missed(unit), unit.reads.p99 or 0.0
