"""Measures a line with reads alone: finds what each unit will give, then times each frame size."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from functools import partial

import anyio

from rtubus.bus.bus import Bus
from rtubus.errors import BadReply, NoReply, Refused
from rtubus.profiles import Table
from rtubus.schedule.health import MISSES_TO_OFFLINE
from rtubus.schedule.statistics import BusStatistics, LineTime, UnitStatistics
from rtubus.schedule.unit import READ_FRAMING
from rtubus.survey.figures import (
    LineFigures,
    SizeFigures,
    Subject,
    UnitFigures,
    common_bauds,
)
from rtubus.tasks import plain_task_group
from rtubus.wire.timing import Timing

SIZES = (1, 4, 16, 64, 125)
USUAL_STARTS = (0, 1)
"""Where a device that we know nothing of is likeliest to have registers."""
RUNS_TRIED = 4
PAUSE = 0.02

Progress = Callable[[str, float], None]
"""Takes what is being done, and the share of that step that is done."""


@dataclass
class _Reach:
    """Where a unit can be read, and in which sizes."""

    subject: Subject
    table: Table = Table.HOLDING
    address: int = 0
    sizes: list[int] = field(default_factory=list)
    refusal: str | None = None


async def bench_line(
    bus: Bus,
    timing: Timing,
    subjects: Sequence[Subject],
    *,
    seconds: float,
    address: int | None = None,
    searching: bool = False,
    progress: Progress = lambda doing, share: None,
) -> LineFigures:
    """Read for about `seconds`, and from each unit at least once in each size.

    The bus should be opened without retries, so that an absent unit costs little. `address` is
    the first holding register to read. With `searching`, the subjects are only guesses: each gets
    one try, and the silent are left out. Raises `NoReply` if no unit can be read.
    """
    reaches = []
    for done, subject in enumerate(subjects):
        progress("looking for units", done / len(subjects))
        if subject.profile is not None:
            bus.device(subject.unit, subject.profile, name=subject.name)
        reach = await _explore(bus, subject, address, searching)
        if reach.sizes or reach.refusal or not searching:
            reaches.append(reach)
    sizes = sorted({size for reach in reaches for size in reach.sizes})
    if not sizes:
        raise _nothing_to_read(bus, timing, reaches)

    before, measured = bus.statistics(), []
    for index, size in enumerate(sizes):
        able = [reach for reach in reaches if size in reach.sizes]
        doing, start = f"reading {size} register" + "s" * (size > 1), bus.statistics()
        step = partial(_within_step, progress, doing, index, len(sizes))
        good = await _keep_reading(bus, able, size, seconds / len(sizes), step)
        measured.append(_size_figures(timing, size, good, start, bus.statistics()))

    after = bus.statistics()
    time = LineTime(**_growth(before.time, after.time))
    elapsed = after.elapsed - before.elapsed
    count, waited = _latency(before, after)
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
        sizes=tuple(size for size in measured if size is not None),
    )


def _within_step(progress: Progress, doing: str, index: int, steps: int, share: float) -> None:
    progress(doing, (index + share) / steps)


async def _keep_reading(
    bus: Bus, reaches: list[_Reach], size: int, seconds: float, progress: Callable[[float], None]
) -> int:
    """Returns how many reads were good. Each unit has a task, so that while one may still send a
    late reply, and cannot be asked again, the others keep the line full."""
    began, good = anyio.current_time(), 0

    async def read_on(reach: _Reach) -> None:
        nonlocal good
        share = 0.0
        while share < 1:
            try:
                await bus.read(reach.subject.unit, reach.address, size, table=reach.table)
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


def _starts(subject: Subject, address: int | None) -> Iterator[tuple[Table, int, int]]:
    """Places to read from, each with the most registers to ask for there. The best comes first."""
    profile = subject.profile
    most = profile.max_read if profile else SIZES[-1]
    if profile is None or address is not None:
        for start in USUAL_STARTS if address is None else (address,):
            yield Table.HOLDING, start, min(most, 0x10000 - start)
        return
    runs = []
    for table in (Table.HOLDING, Table.INPUT):
        readable = profile.readable(table)
        for start in sorted(readable):
            if start - 1 not in readable:
                length = next(n for n in range(most + 1) if n == most or start + n not in readable)
                runs.append((table, start, length))
    yield from sorted(runs, key=lambda run: -run[2])[:RUNS_TRIED]


async def _explore(bus: Bus, subject: Subject, address: int | None, searching: bool) -> _Reach:
    best = _Reach(subject)
    for table, start, most in _starts(subject, address):
        reach = _Reach(subject, table, start)
        try:
            for size in (*(size for size in SIZES if size < most), most):
                # Some devices meet too long a read with silence, which must not take them offline.
                tries = 2 if reach.sizes else 1 if searching else MISSES_TO_OFFLINE
                await _read(bus, reach, size, tries)
                reach.sizes.append(size)
        except (Refused, BadReply) as error:
            reach.refusal = None if reach.sizes else str(error)
        except NoReply:
            if not reach.sizes:
                break
            with suppress(NoReply, BadReply, Refused):  # an answer clears its misses
                await _read(bus, reach, 1, 1)
        if len(reach.sizes) > len(best.sizes) or not (best.sizes or best.refusal):
            best = reach
        if most in reach.sizes:
            break
    return best


async def _read(bus: Bus, reach: _Reach, size: int, tries: int) -> None:
    """Give silence so many `tries`. Damage shows that something is there, so it gets more."""
    for tried in range(1, MISSES_TO_OFFLINE + 1):
        try:
            await bus.read(reach.subject.unit, reach.address, size, table=reach.table)
            return
        except (NoReply, BadReply) as error:
            if tried >= (tries if isinstance(error, NoReply) else MISSES_TO_OFFLINE):
                raise


def _nothing_to_read(bus: Bus, timing: Timing, reaches: list[_Reach]) -> NoReply:
    if refusal := next((reach.refusal for reach in reaches if reach.refusal), None):
        return NoReply(
            f"no unit could be read: {refusal}. Give the right profile, or the address of "
            "holding registers that exist"
        )
    return NoReply(
        f"{bus.name}: no unit answered; check the unit numbers, the line's settings ({timing}) "
        "and the wiring (A and B swapped?)"
    )


def _growth(before: LineTime, after: LineTime) -> dict[str, float]:
    return {part: max(spent - getattr(before, part), 0.0) for part, spent in vars(after).items()}


def _latency(before: BusStatistics, after: BusStatistics) -> tuple[int, float]:
    """How many replies were timed between two snapshots, and their latencies' sum."""
    pairs = [(before.units[unit].reads, now.reads) for unit, now in after.units.items()]
    return sum(b.count - a.count for a, b in pairs), sum(b.total - a.total for a, b in pairs)


def _size_figures(
    timing: Timing, size: int, good: int, before: BusStatistics, after: BusStatistics
) -> SizeFigures | None:
    count, waited = _latency(before, after)
    if not count:
        return None
    rate = good / (after.elapsed - before.elapsed)
    limit = 1 / timing.exchange(READ_FRAMING, 2 * size, waited / count)
    return SizeFigures(
        registers=size,
        reads=good,
        latency=waited / count,
        reads_per_second=rate,
        registers_per_second=rate * size,
        limit=limit,
        share=rate / limit,
    )


def _unit_figures(reach: _Reach, before: BusStatistics, after: BusStatistics) -> UnitFigures:
    def counts(unit: UnitStatistics) -> tuple[int, ...]:
        errors = unit.errors
        timeouts = errors.get("timeout", 0)
        damaged = sum(errors.values()) - timeouts - errors.get("exception", 0)
        return unit.requests, unit.replies, timeouts, damaged

    unit = after.units[reach.subject.unit]
    # Exploring provokes failures, so it counts only for a unit that got no further.
    start = counts(before.units[unit.unit]) if reach.sizes else (0, 0, 0, 0)
    requests, replies, timeouts, damaged = (b - a for a, b in zip(start, counts(unit), strict=True))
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
