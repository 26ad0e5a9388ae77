"""What is found out about a line. Times are seconds, and shares run from 0 to 1."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from rtubus.profiles import Profile
from rtubus.schedule.statistics import LatencyStatistics, LineTime
from rtubus.wire.timing import Timing


@dataclass(frozen=True)
class Subject:
    """A unit to measure, and what is known of it."""

    unit: int
    name: str
    profile: Profile | None = None


@dataclass(frozen=True, kw_only=True)
class Attachment:
    """How a line is attached, as far as its port tells.

    `setting` is the file that says how long the adapter holds bytes back, and `value` is in it.
    """

    kind: Literal["usb", "uart", "converter", "gateway", "unknown"] = "unknown"
    setting: str | None = None
    value: int | None = None


@dataclass(frozen=True)
class Hold:
    """An adapter's delay: the period of a USB latency timer, or the wait of a UART's FIFO."""

    cause: Literal["timer", "fifo"]
    seconds: float


@dataclass(frozen=True, kw_only=True)
class SizeFigures:
    """Reads of one size. `limit` is the most that the wire allows at the devices' `latency`.

    Behind a gateway the wire cannot be told from the network, and there is no limit.
    """

    registers: int
    reads: int
    latency: float
    reads_per_second: float
    registers_per_second: float
    limit: float | None
    share: float | None


@dataclass(frozen=True, kw_only=True)
class UnitFigures:
    """`damaged` counts tries that met bytes but no usable reply, `timeouts` those that met none.

    `refusal` says why a unit that answers could not be measured.
    """

    unit: int
    name: str
    requests: int
    replies: int
    timeouts: int
    damaged: int
    window: float | None
    reads: LatencyStatistics
    writes: LatencyStatistics | None = None
    refusal: str | None = None


@dataclass(frozen=True, kw_only=True)
class Overheard:
    """What only listening shows: how the other master behaves.

    Attributes:
        judged: Requests whose silence could be timed; `early` and `unrested` are among them.
        coarse: Whether bytes reached us too late to time silences. Then none is judged.
        uncertain: Replies that could belong to more than one request, and so were not credited.
        stray: Replies that fit no request.
        other: Intact frames of functions other than 1-6, 15 and 16.
        frames_needed: An estimate of the exchanges in which rtubus would do the same work.
        load_needed: The same for the share of the line.
    """

    judged: int
    early: int
    unrested: int
    coarse: bool
    uncertain: int
    stray: int
    other: int
    frames_needed: int
    load_needed: float


@dataclass(frozen=True, kw_only=True)
class LineFigures:
    """`bauds` are the rates that every device can be set to, or None if that is not known.

    `held` is by how much the average reply took longer to arrive than its bytes explain.
    `hold` is the adapter's delay, where its cause was found.
    """

    name: str
    port: str
    timing: Timing
    bauds: tuple[int, ...] | None
    seconds: float
    transactions: int
    load: float
    time: LineTime
    held: float
    noise_bytes: int
    units: tuple[UnitFigures, ...]
    sizes: tuple[SizeFigures, ...] = ()
    overheard: Overheard | None = None
    attachment: Attachment = Attachment()
    hold: Hold | None = None


def common_bauds(profiles: Iterable[Profile | None]) -> tuple[int, ...] | None:
    known = [set(profile.bauds) for profile in profiles if profile and profile.bauds]
    return tuple(sorted(set.intersection(*known))) if known else None
