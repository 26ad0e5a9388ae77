"""Measures a line with reads alone: finds what each unit will give, then times each frame size."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial
from statistics import fmean
from typing import NamedTuple

import anyio

from rtubus.bus.bus import Bus
from rtubus.errors import BadReply, NoReply, Refused
from rtubus.schedule.statistics import BusStatistics, LineTime, UnitStatistics
from rtubus.schedule.unit import READ_FRAMING
from rtubus.survey.adapter import IDLE_CHARACTERS, Probe, attachment_of, find_tick, shows_fifo
from rtubus.survey.figures import (
    Attachment,
    Hold,
    LineFigures,
    SizeFigures,
    Subject,
    UnitFigures,
    common_bauds,
)
from rtubus.survey.reach import Reach, explore
from rtubus.tasks import plain_task_group
from rtubus.wire.timing import Timing

PLAIN_UNITS = (255, 0)
"""Where a Modbus TCP device answers if it does not at 1."""
PAUSE = 0.02

Progress = Callable[[str, float], None]
"""Takes what is being done, and the share of that step that is done."""


class _Timed(NamedTuple):
    """Reads of one size. `latency` runs to a reply's start, and `held` is what its end lags by."""

    registers: int
    units: list[int]
    reads: int
    seconds: float
    latency: float
    held: float


async def bench_line(
    bus: Bus,
    timing: Timing,
    subjects: Sequence[Subject],
    *,
    seconds: float,
    address: int | None = None,
    searching: bool = False,
    attachment: Attachment | None = None,
    progress: Progress = lambda doing, share: None,
) -> LineFigures:
    """Read for about `seconds`, and from each unit at least once in each size.

    The bus should be opened without retries, so that an absent unit costs little. `address` is
    the first holding register to read. With `searching`, the subjects are only guesses: each gets
    one try, and the silent are left out. Raises `NoReply` if no unit can be read.
    """
    attachment = attachment or attachment_of(bus.port)
    reaches = await _find(bus, subjects, address, searching, progress)
    for unit in PLAIN_UNITS if searching and attachment.kind == "gateway" else ():
        plain = [Subject(unit, f"unit{unit}", subjects[0].profile)]
        reaches = reaches or await _find(bus, plain, address, searching, progress)
    sizes = sorted({size for reach in reaches for size in reach.sizes})
    if not sizes:
        raise _nothing_to_read(bus, timing, attachment, reaches)

    before, measured = bus.statistics(), []
    for index, size in enumerate(sizes):
        able = [reach for reach in reaches if size in reach.sizes]
        doing, start = f"reading {size} register" + "s" * (size > 1), bus.statistics()
        step = partial(_within_step, progress, doing, index, len(sizes))
        good = await _keep_reading(bus, able, size, seconds / len(sizes), step)
        end = bus.statistics()
        count, waited = _latency(start, end)
        if count:
            units, took = [reach.subject.unit for reach in able], end.elapsed - start.elapsed
            held = max(end.time.latency - start.time.latency - waited, 0.0)
            measured.append(_Timed(size, units, good, took, waited / count, held / count))

    after = bus.statistics()
    time = LineTime(**_growth(before.time, after.time))
    elapsed = after.elapsed - before.elapsed
    count, waited = _latency(before, after)
    hold, latencies = await _find_hold(bus, timing, attachment, reaches, measured)
    return LineFigures(
        name=bus.name,
        port=bus.port,
        timing=timing,
        bauds=common_bauds(reach.subject.profile for reach in reaches),
        seconds=elapsed,
        transactions=after.transactions - before.transactions,
        load=1 - time.idle / sum(astuple(time)),
        time=time,
        held=max(time.latency - waited, 0.0) / max(count, 1),
        noise_bytes=after.noise_bytes - before.noise_bytes,
        units=tuple(_unit_figures(reach, before, after) for reach in reaches),
        sizes=tuple(
            _size_figures(timing, timed, latency, attachment)
            for timed, latency in zip(measured, latencies, strict=True)
        ),
        attachment=attachment,
        hold=hold,
    )


async def _find_hold(
    bus: Bus, timing: Timing, attachment: Attachment, reaches: list[Reach], measured: list[_Timed]
) -> tuple[Hold | None, list[float]]:
    """The adapter's delay, and the devices' own latency in each size."""
    latencies = [timed.latency for timed in measured]
    if attachment.kind == "gateway" or attachment.value in (0, 1) or not measured:
        return None, latencies
    if attachment.kind != "uart":
        probes = [
            Probe(reach.subject.unit, size, partial(reach.read, bus, size))
            for reach in reaches
            for size in reach.sizes[:2]
        ]
        if tick := await find_tick(probes, timing, attachment.value):
            for index, timed in enumerate(measured):
                if own := [tick.latencies[unit] for unit in timed.units if unit in tick.latencies]:
                    latencies[index] = min(max(fmean(own), 0.0), timed.latency)
            return Hold("timer", tick.period), latencies
    stated = attachment.kind == "uart" and attachment.value is not None
    if stated or (attachment.kind != "usb" and shows_fifo([t.held for t in measured], timing)):
        wait = IDLE_CHARACTERS * timing.character
        return Hold("fifo", wait), [max(t.latency + t.held - wait, 0.0) for t in measured]
    return None, latencies


async def _find(
    bus: Bus, subjects: Sequence[Subject], address: int | None, searching: bool, progress: Progress
) -> list[Reach]:
    reaches = []
    for done, subject in enumerate(subjects):
        progress("looking for units", done / len(subjects))
        if subject.profile is not None:
            bus.device(subject.unit, subject.profile, name=subject.name)
        reach = await explore(bus, subject, address, searching)
        if reach.sizes or reach.refusal or not searching:
            reaches.append(reach)
    return reaches


def _within_step(progress: Progress, doing: str, index: int, steps: int, share: float) -> None:
    progress(doing, (index + share) / steps)


async def _keep_reading(
    bus: Bus, reaches: list[Reach], size: int, seconds: float, progress: Callable[[float], None]
) -> int:
    """Returns how many reads were good. Each unit has a task, so that while one may still send a
    late reply, and cannot be asked again, the others keep the line full."""
    began, good = anyio.current_time(), 0

    async def read_on(reach: Reach) -> None:
        nonlocal good
        share = 0.0
        while share < 1:
            try:
                await reach.read(bus, size)
                good += 1
            except (NoReply, BadReply, Refused):
                await anyio.sleep(PAUSE)  # calls to an offline unit fail at once
            share = min((anyio.current_time() - began) / seconds, 1.0)
            progress(share)

    progress(0.0)
    async with plain_task_group() as group:
        for reach in reaches:
            group.start_soon(read_on, reach)
    return good


def _nothing_to_read(
    bus: Bus, timing: Timing, attachment: Attachment, reaches: list[Reach]
) -> NoReply:
    if refusal := next((reach.refusal for reach in reaches if reach.refusal), None):
        return NoReply(
            f"no unit could be read: {refusal}. Give the right profile, or the address of "
            "holding registers that exist"
        )
    settings = f"the line's settings ({timing})"
    if attachment.kind == "gateway":
        settings = "that the box is in Modbus TCP mode (if not, use socket://), its serial settings"
    elif attachment.kind == "converter":
        settings = f"that the box is not in Modbus TCP mode (if it is, use tcp://), {settings}"
    return NoReply(
        f"{bus.name}: no unit answered; check the unit numbers, {settings} and the wiring "
        "(A and B swapped?)"
    )


def _growth(before: LineTime, after: LineTime) -> dict[str, float]:
    return {part: max(spent - getattr(before, part), 0.0) for part, spent in vars(after).items()}


def _latency(before: BusStatistics, after: BusStatistics) -> tuple[int, float]:
    """How many replies were timed between two snapshots, and their latencies' sum."""
    pairs = [(before.units[unit].reads, now.reads) for unit, now in after.units.items()]
    return sum(b.count - a.count for a, b in pairs), sum(b.total - a.total for a, b in pairs)


def _size_figures(
    timing: Timing, timed: _Timed, latency: float, attachment: Attachment
) -> SizeFigures:
    rate, limit = timed.reads / timed.seconds, None
    if attachment.kind != "gateway":
        limit = 1 / timing.exchange(READ_FRAMING, 2 * timed.registers, latency)
    return SizeFigures(
        registers=timed.registers,
        reads=timed.reads,
        latency=latency,
        reads_per_second=rate,
        registers_per_second=rate * timed.registers,
        limit=limit,
        share=limit and rate / limit,
    )


def _unit_figures(reach: Reach, before: BusStatistics, after: BusStatistics) -> UnitFigures:
    def counts(unit: UnitStatistics) -> tuple[int, ...]:
        errors = unit.errors
        timeouts = errors.get("timeout", 0)
        damaged = sum(errors.values()) - timeouts - errors.get("exception", 0)
        return unit.requests, unit.replies, timeouts, damaged

    unit = after.units[reach.subject.unit]
    # Exploring provokes failures, so it counts only for a unit that got no further.
    start = counts(before.units[unit.unit]) if reach.sizes else (0, 0, 0, 0)
    requests, replies, timeouts, damaged = (b - a for a, b in zip(start, counts(unit), strict=True))
    if not reach.sizes and not reach.refusal:  # any exception was a gateway's word for silence
        replies, timeouts = 0, requests - damaged
    return UnitFigures(
        unit=unit.unit,
        name=reach.subject.name,
        requests=requests,
        replies=replies,
        timeouts=timeouts,
        damaged=damaged,
        window=unit.window,
        reads=unit.reads,
        refusal=reach.refusal,
    )
