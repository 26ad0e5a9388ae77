"""Finds out how an adapter holds bytes back: from what Linux says of the port, and from timing."""

import math
import os
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from itertools import cycle, islice
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import anyio

from rtubus.errors import BadReply, NoReply, Refused
from rtubus.schedule.unit import READ_FRAMING
from rtubus.survey.figures import Attachment
from rtubus.wire.ports import framing_of
from rtubus.wire.timing import Timing

TERMINALS = Path("/sys/class/tty")
IDLE_CHARACTERS = 4
"""A UART hands over the bytes left in its FIFO after this much silence."""

TIMERS = range(2, 33)
"""The latency timers that are looked for, in ms."""
PROBES, FIRST_LOOK = 32, 8
GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples spread evenly over any period."""


def attachment_of(port: str, terminals: Path = TERMINALS) -> Attachment:
    if "://" in port:
        return Attachment(kind="gateway" if framing_of(port) == "tcp" else "converter")
    folder = terminals / os.path.basename(os.path.realpath(port))
    if (timer := _number(path := folder / "device/latency_timer")) is not None:
        return Attachment(kind="usb", setting=str(path), value=timer)
    if (trigger := _number(path := folder / "rx_trig_bytes")) is not None:
        return Attachment(kind="uart", setting=str(path), value=trigger)
    if (folder / "uartclk").exists():
        return Attachment(kind="uart")
    return Attachment(kind="usb" if folder.name.startswith(("ttyUSB", "ttyACM")) else "unknown")


def _number(path: Path) -> int | None:
    try:
        return int(path.read_text())
    except (OSError, ValueError):
        return None


class Probe(NamedTuple):
    """A short read that a unit is known to answer."""

    unit: int
    registers: int
    read: Callable[[], Awaitable[object]]


class Tick(NamedTuple):
    """A latency timer's period, and what each unit's latency would be without it."""

    period: float
    latencies: dict[int, float]


async def find_tick(probes: Sequence[Probe], timing: Timing, known: int | None) -> Tick | None:
    """Send reads at uneven moments, and see whether their replies still end on a steady tick.

    A master that reads flat out falls in step with the timer, whose delay then looks like the
    devices' own latency. `known` is the timer in ms, if Linux tells it.
    """
    spread = (known or TIMERS[-1]) / 1e3
    intervals: list[float] = []
    delays: defaultdict[int, list[float]] = defaultdict(list)
    last = None
    for number, probe in enumerate(islice(cycle(probes), max(PROBES, len(probes)))):
        if number == FIRST_LOOK and not known and _timer(intervals) is None:
            return None
        wire = (READ_FRAMING + 2 * probe.registers) * timing.character
        await anyio.sleep(timing.t35 + (number * GOLDEN * spread - wire) % spread)
        began = anyio.current_time()
        try:
            await probe.read()
        except (NoReply, BadReply, Refused):
            last = None
            continue
        ended = anyio.current_time()
        if last is not None:  # after a failure, a read may have waited for a late reply
            intervals.append(ended - last)
            delays[probe.unit].append(ended - began - wire)
        last = ended
    if not (timer := known or _timer(intervals)) or not delays:
        return None
    period = timer / 1e3
    return Tick(period, {unit: fmean(each) - period / 2 for unit, each in delays.items()})


def _timer(intervals: Sequence[float]) -> int | None:
    """The timer of which the intervals are whole multiples, or nearly."""
    if len(intervals) < 3:
        return None

    def fit(timer: int) -> float:
        return round(fmean(math.cos(math.tau * 1e3 * each / timer) for each in intervals), 4)

    best = max(reversed(TIMERS), key=fit)  # a timer's halves fit too, so the longest wins a tie
    return best if fit(best) > 0.75 else None


def shows_fifo(held: Sequence[float], timing: Timing) -> bool:
    """`held` is how much longer than their bytes explain the replies took, shortest size first.

    Behind a FIFO a short reply comes in one piece, and a long one's tail comes 4 characters late.
    Above 38400 baud that is lost in the host's own delays.
    """
    if len(held) < 2 or timing.baud > 38400:
        return False
    shortest, longest = held[0] / timing.character, held[-1] / timing.character
    return shortest < 1 and IDLE_CHARACTERS - 0.5 < longest < IDLE_CHARACTERS + 1
