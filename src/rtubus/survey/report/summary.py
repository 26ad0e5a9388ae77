"""A line's figures as people and programs get them: the same words in a terminal and in HTML."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple
from typing import NamedTuple

from rtubus.schedule.meter import REFERENCE
from rtubus.schedule.statistics import LatencyStatistics
from rtubus.survey.advice import advise
from rtubus.survey.figures import LineFigures, Overheard, UnitFigures

PARTS = {
    "data": "the values themselves",
    "framing": "units, functions, addresses and CRCs",
    "latency": "waiting for replies",
    "silence": "the t3.5 between frames",
    "timeouts": "exchanges that failed",
    "idle": "nothing was asked",
}


class Section(NamedTuple):
    """A table. `topic` says which plot belongs with it."""

    topic: str
    title: str
    columns: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    note: str = ""


def heading(line: LineFigures) -> str:
    where = line.port if line.name == line.port else f"{line.name} ({line.port})"
    return f"{where}, {line.timing}"


def headlines(line: LineFigures) -> list[tuple[str, str]]:
    """The few figures that come first, each with what it is."""
    answering = sum(unit.replies > 0 for unit in line.units)
    figures = [
        (f"{answering} of {len(line.units)}", "units answered"),
        (f"{line.transactions:,}", f"transactions in {line.seconds:.1f} s"),
    ]
    if line.sizes:
        best = max(line.sizes, key=lambda size: size.registers_per_second)
        figures.append((f"{best.registers_per_second:,.0f}", "registers a second at best"))
        if best.share is not None:
            figures.append((f"{best.share:.1%}", "of the wire limit at that size"))
    if line.overheard is not None:
        figures += [
            (f"{line.load:.0%}", "of the line in use"),
            (f"{line.overheard.load_needed:.0%}", "with rtubus, by estimate"),
        ]
    return figures


def time_shares(line: LineFigures) -> dict[str, float]:
    total = sum(astuple(line.time)) or 1.0
    return {part: getattr(line.time, part) / total for part in PARTS}


def latencies(line: LineFigures) -> list[tuple[str, UnitFigures, LatencyStatistics]]:
    """A label and a distribution for each unit's reads, and for its writes if there were any."""
    found = []
    for unit in line.units:
        found.append((unit.name, unit, unit.reads))
        if unit.writes is not None and unit.writes.count:
            found.append((f"{unit.name} writes", unit, unit.writes))
    return found


def sections(line: LineFigures) -> list[Section]:
    shares = [(part, f"{share:.1%}", PARTS[part]) for part, share in time_shares(line).items()]
    found = [_sizes(line), _units(line)]
    found.append(Section("time", "Where the line's time goes", ("part", "share", "what"), shares))
    if line.overheard is not None:
        found.append(_conduct(line, line.overheard))
    return [section for section in found if section.rows]


def as_json(lines: Iterable[LineFigures]) -> str:
    buses = []
    for line in lines:
        figures = asdict(line)
        figures |= figures.pop("timing")
        buses.append(figures | {"advice": [advice._asdict() for advice in advise(line)]})
    return json.dumps({"format": 1, "buses": buses}) + "\n"


def _ms(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1e3:.1f}"


def _sizes(line: LineFigures) -> Section:
    rows = [
        (
            str(size.registers),
            f"{size.reads_per_second:.1f}",
            "-" if size.limit is None else f"{size.limit:.1f}",
            "-" if size.share is None else f"{size.share:.1%}",
            f"{size.registers_per_second:,.0f}",
        )
        for size in line.sizes
    ]
    note = "The limit is one read for each request + measured latency + reply + t3.5."
    if line.hold is not None:
        note += " It leaves out the adapter's delay, which the latencies below include."
    elif line.attachment.kind == "gateway":
        note = (
            "Over Modbus TCP no limit is known. Latencies include the network and the gateway, "
            f"less the frames' time on a wire at {line.timing}."
        )
    return Section(
        "sizes",
        "Rate by frame size",
        ("registers", "reads/s", "limit", "share", "registers/s"),
        rows,
        note,
    )


def _units(line: LineFigures) -> Section:
    rows, references = [], False
    for label, unit, latency in latencies(line):
        references |= not latency.late_is_breach
        window = f"{(unit.window or REFERENCE) * 1e3:g}" + "*" * (not latency.late_is_breach)
        times = map(_ms, (latency.p50, latency.p95, latency.p99, latency.max))
        counts = map(str, (latency.early, latency.within, latency.late))
        failures = map(str, (unit.timeouts, unit.damaged)) if latency is unit.reads else ("", "")
        rows.append((label, str(unit.unit), *times, window, *counts, *failures))
    columns = ("p50", "p95", "p99", "max", "window", "early", "within", "late", "silent", "damaged")
    note = "An early reply began within 3 characters of its request."
    note += " * A reference only: no limit is documented." * references
    return Section("latency", "Latency by device, in ms", ("device", "unit", *columns), rows, note)


def _conduct(line: LineFigures, seen: Overheard) -> Section:
    def judged(count: int) -> str:
        return f"{count} of {seen.judged}" if seen.judged else "not judged"

    rows = [
        ("requests sooner than t3.5", judged(seen.early)),
        ("requests within 20 ms of damage", judged(seen.unrested)),
        ("replies not credited, as uncertain", str(seen.uncertain)),
        ("late or stray replies", str(seen.stray)),
        ("frames of other functions", str(seen.other)),
        ("bytes of noise", str(line.noise_bytes)),
    ]
    return Section("conduct", "Silences and faults", ("what", "count"), rows)
