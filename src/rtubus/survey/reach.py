"""Finds where a unit can be read, and how many registers it gives in a frame."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from rtubus.bus.bus import Bus
from rtubus.controller.identity import GATEWAY_CODES
from rtubus.errors import BadReply, NoReply, Refused
from rtubus.profiles import Table
from rtubus.schedule.health import MISSES_TO_OFFLINE
from rtubus.survey.figures import (
    Subject,
)

SIZES = (1, 4, 16, 64, 125)
USUAL_STARTS = (0, 1)
"""Where a device that we know nothing of is likeliest to have registers."""
RUNS_TRIED = 4


@dataclass
class Reach:
    """Where a unit can be read, and in which sizes."""

    subject: Subject
    table: Table = Table.HOLDING
    address: int = 0
    sizes: list[int] = field(default_factory=list)
    refusal: str | None = None

    async def read(self, bus: Bus, size: int) -> None:
        try:
            await bus.read(self.subject.unit, self.address, size, table=self.table)
        except Refused as refusal:
            if refusal.code in GATEWAY_CODES:
                raise NoReply(str(refusal)) from None
            raise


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


async def explore(bus: Bus, subject: Subject, address: int | None, searching: bool) -> Reach:
    best, least = Reach(subject), subject.profile.min_read if subject.profile else 1
    for table, start, most in _starts(subject, address):
        reach = Reach(subject, table, start)
        try:
            for size in sorted({min(max(size, least), most) for size in SIZES}):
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
                await _read(bus, reach, reach.sizes[0], 1)
        if len(reach.sizes) > len(best.sizes) or not (best.sizes or best.refusal):
            best = reach
        if most in reach.sizes:
            break
    return best


async def _read(bus: Bus, reach: Reach, size: int, tries: int) -> None:
    """Give silence so many `tries`. Damage shows that something is there, so it gets more."""
    for tried in range(1, MISSES_TO_OFFLINE + 1):
        try:
            await reach.read(bus, size)
            return
        except (NoReply, BadReply) as error:
            if tried >= (tries if isinstance(error, NoReply) else MISSES_TO_OFFLINE):
                raise
