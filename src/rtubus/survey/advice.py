"""What the figures suggest. Each rule gives the figures that it rests on."""

import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rtubus.schedule.meter import REFERENCE
from rtubus.schedule.statistics import LatencyStatistics
from rtubus.survey.cures import adapter_advice, ms
from rtubus.survey.figures import LineFigures, UnitFigures
from rtubus.wire.timing import Timing

NOTABLE = 0.01
"""The share of a unit's exchanges that must fail or be late, and at least two, to be mentioned."""
WORTHWHILE = 1.15
USUAL_BAUDS = (38400, 115200)
GAINS = frozenset({"baud", "blocks", "gain"})
"""The topics that offer a gain. The others point to a fault."""
NAMED = 6


class Advice(NamedTuple):
    """`topic` is a fixed word for programs, and `text` is for people."""

    topic: str
    text: str


def advise(line: LineFigures) -> list[Advice]:
    """Faults come first, then gains."""
    rules = (_silent, _unreadable, _noisy, _adapter, _slow, _silence, _uncertain, _host)
    faults = [advice for rule in rules for advice in rule(line)]
    noisy = any(advice.topic in ("noisy_line", "noisy_unit") for advice in faults)
    # A line that is already marginal gets worse at a higher rate.
    return [*faults, *(() if noisy else _baud(line)), *_blocks(line), *_gain(line)]


def _names(units: Iterable[UnitFigures]) -> str:
    return _some([unit.name for unit in units])


def _some(items: list[str]) -> str:
    more = f" and {len(items) - NAMED} more" if len(items) > NAMED else ""
    return ", ".join(items[:NAMED]) + more


def _notable(count: int, of: int) -> bool:
    return count >= max(2, NOTABLE * of)


def _medians(line: LineFigures) -> dict[int, float]:
    return {unit.unit: unit.reads.p50 for unit in line.units if unit.reads.p50 is not None}


def _silent(line: LineFigures) -> Iterator[Advice]:
    silent = [unit for unit in line.units if unit.timeouts and not unit.replies + unit.damaged]
    if silent:
        yield Advice(
            "silent_unit",
            f"No reply from {_names(silent)}. Check the power, the wiring, and that the device is "
            f"set to its unit number and to {line.timing}.",
        )


def _unreadable(line: LineFigures) -> Iterator[Advice]:
    if units := [unit for unit in line.units if unit.refusal]:
        yield Advice(
            "unreadable_unit",
            f"Could not read {_names(units)} ({units[0].refusal}). Give the right profile, or "
            "the address of holding registers that exist.",
        )


def _noisy(line: LineFigures) -> Iterator[Advice]:
    heard = [unit for unit in line.units if unit.replies + unit.damaged]
    failures = {unit.unit: unit.damaged + unit.timeouts for unit in heard}
    requests, failed = sum(unit.requests for unit in heard), sum(failures.values())
    # A unit stands out if it fails five times as often as the others together.
    worst = [
        unit
        for unit in heard
        if _notable(own := failures[unit.unit], unit.requests)
        and len(heard) > 1
        and own * (requests - unit.requests) > 5 * (failed - own + 1) * unit.requests
    ]
    if worst:
        shares = [f"{unit.name} ({failures[unit.unit] / unit.requests:.0%})" for unit in worst]
        yield Advice(
            "noisy_unit",
            f"Replies are lost or damaged far more often from {_some(shares)} than from the "
            "others. Check the terminals and the stub there, and that no second device has the "
            "same unit number.",
        )
    failed -= sum(failures[unit.unit] for unit in worst)
    requests -= sum(unit.requests for unit in worst)
    if _notable(failed, requests):
        yield Advice(
            "noisy_line",
            f"{failed} of {requests} replies ({failed / requests:.1%}) were lost or damaged, "
            "with no one unit to blame. Check the termination at both ends, the bias resistors "
            "and the common ground, or lower the baud rate.",
        )


def _adapter(line: LineFigures) -> Iterator[Advice]:
    if text := adapter_advice(line):
        yield Advice("adapter", text)


def _slow(line: LineFigures) -> Iterator[Advice]:
    def late(latency: LatencyStatistics | None) -> bool:
        return latency is not None and _notable(latency.late, latency.count)

    def breaks(latency: LatencyStatistics | None) -> bool:
        return latency is not None and latency.late_is_breach and late(latency)

    breaking = [unit for unit in line.units if breaks(unit.reads) or breaks(unit.writes)]
    if breaking:
        windows = [f"{unit.name} ({ms(unit.window or REFERENCE)})" for unit in breaking]
        yield Advice(
            "window",
            f"Replies came after the documented window from {_some(windows)}. A master with a "
            "tight timeout will miss them; rtubus lengthens its own.",
        )
    medians, slow = _medians(line), []
    for unit in line.units:
        others = [median for number, median in medians.items() if number != unit.unit]
        if unit.unit in medians and others and late(unit.reads):
            usual = statistics.median_low(others)
            if medians[unit.unit] >= 2 * usual:
                slow.append(f"{unit.name} ({ms(medians[unit.unit])} against {ms(usual)})")
    if slow:
        yield Advice(
            "slow_unit",
            f"Slower to reply than the others: {_some(slow)}. The whole line waits meanwhile, so "
            "poll there less often, or look for a reply delay in the device's settings.",
        )


def _silence(line: LineFigures) -> Iterator[Advice]:
    if (seen := line.overheard) is None:
        return
    # A stall of this host can make a legal gap look short now and then.
    if seen.early >= max(3, 0.05 * seen.judged):
        yield Advice(
            "early",
            f"{seen.early} of {seen.judged} requests came sooner than t3.5 "
            f"({line.timing.t35 * 1e3:.2f} ms) after the last byte. A device may miss them.",
        )
    if seen.unrested >= 2:
        yield Advice(
            "unrested",
            f"{seen.unrested} requests came within 20 ms of a damaged frame. Some controllers "
            "need that long to recover.",
        )


def _uncertain(line: LineFigures) -> Iterator[Advice]:
    if (seen := line.overheard) is not None and _notable(seen.stray, line.transactions):
        yield Advice(
            "stray",
            f"{seen.stray} replies fit no request that was heard. If they are late ones, the "
            "master may take them for other registers: lengthen its timeout.",
        )


def _host(line: LineFigures) -> Iterator[Advice]:
    lost = line.time.timeouts > 0  # after a failure, the line is left idle on purpose
    if line.overheard is None and line.load < 0.9 and not lost:
        yield Advice(
            "host",
            f"The line stood idle for {1 - line.load:.0%} of the time, waiting for this computer, "
            "which may be busy. Measure again when it is quiet.",
        )


def _baud(line: LineFigures) -> Iterator[Advice]:
    timing, time = line.timing, line.time
    faster = [baud for baud in line.bauds or () if baud > timing.baud][-1:]
    if line.bauds is None:
        faster = [baud for baud in USUAL_BAUDS if baud > timing.baud][:1]
    if not faster or not time.data or line.attachment.kind == "gateway":
        return
    new = Timing(faster[0], timing.parity, timing.stop_bits)
    wire, rest = time.data + time.framing, time.latency + time.timeouts
    shorter = wire * timing.baud / new.baud + line.transactions * (new.t35 - timing.t35)
    gain = (wire + time.silence + rest) / (shorter + time.silence + rest)
    if gain >= WORTHWHILE:
        able = "which the profiles allow" if line.bauds else "if the devices allow it"
        yield Advice(
            "baud",
            f"At {new.baud} baud, {able}, the line would carry about {gain:.1f} times as many of "
            "these exchanges. Every device and the cable must suit that rate.",
        )


def _blocks(line: LineFigures) -> Iterator[Advice]:
    if len(line.sizes) < 2 or not line.sizes[0].reads:
        return
    least, most = line.sizes[0], line.sizes[-1]
    if (gain := most.registers_per_second / least.registers_per_second) >= 2:
        yield Advice(
            "blocks",
            f"Frames of {most.registers} registers carry {gain:.1f} times as many a second as "
            f"frames of {least.registers}. Poll a device's points together, so that they share "
            "frames.",
        )


def _gain(line: LineFigures) -> Iterator[Advice]:
    seen = line.overheard
    if seen is None or not seen.load_needed or not line.time.data:
        return
    if line.load / seen.load_needed >= WORTHWHILE:
        yield Advice(
            "gain",
            f"rtubus would do the same work in about {seen.frames_needed} exchanges instead of "
            f"{line.transactions}, on {seen.load_needed:.0%} of the line instead of "
            f"{line.load:.0%}. It could read these registers about {1 / seen.load_needed:.1f} "
            "times as often.",
        )
