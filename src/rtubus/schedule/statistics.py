"""The frozen snapshot of `Bus.statistics`. Times are seconds; counts run from the start."""

from collections.abc import Mapping
from dataclasses import dataclass

from rtubus.schedule.priority import Priority


@dataclass(frozen=True, kw_only=True)
class LatencyStatistics:
    """From the end of a request to the start of its reply, for one unit's reads or its writes.

    Percentiles are good to about 1%, and None before the first reply. `early` replies began within
    3 characters of the request, `late` ones after the reply window, and `within` are the rest.
    `late_is_breach` is false where the window is only a reference: the manuals set no upper limit
    for function 3, and a device with no window is held against 20 ms.
    `buckets` pairs upper edges with the count of replies up to each; 20 ms is an edge.
    """

    count: int
    total: float
    p50: float | None
    p95: float | None
    p99: float | None
    max: float | None
    early: int
    within: int
    late: int
    late_is_breach: bool
    buckets: tuple[tuple[float, int], ...]


@dataclass(frozen=True, kw_only=True)
class PollStatistics:
    """`achieved` is the mean of the recent periods; `missed` counts periods with no reading."""

    points: tuple[str, ...]
    priority: Priority
    asked: float
    achieved: float | None
    rounds: int
    missed: int


@dataclass(frozen=True, kw_only=True)
class UnitStatistics:
    """`state` is "online", "offline", or "unknown" before the unit has been heard or missed.
    Behind a lost port, every unit is offline.

    `errors` counts failed tries by kind: timeout, corrupt, garbled, doubled, mismatch, contended,
    babble, aborted, jammed and exception. `late_replies` came after their timeout and were
    discarded.
    """

    unit: int
    name: str
    state: str
    requests: int
    replies: int
    retries: int
    late_replies: int
    errors: Mapping[str, int]
    timeout: float
    window: float | None
    reads: LatencyStatistics
    writes: LatencyStatistics
    polls: tuple[PollStatistics, ...]


@dataclass(frozen=True, kw_only=True)
class LineTime:
    """Where the line's time went. `timeouts` is all the time of exchanges that failed."""

    data: float
    framing: float
    latency: float
    silence: float
    timeouts: float
    idle: float


@dataclass(frozen=True, kw_only=True)
class BusStatistics:
    """`load` is the share of `elapsed` that the line was not idle, and `recent_load` the same over
    about five seconds. `overloaded` is set while a full line makes polls miss their periods.

    `port_error` says why the port is not open. `echo` and `low_latency` are None when not known.
    """

    name: str
    port: str
    driver: str
    baud: int
    connected: bool
    port_error: str | None
    reopens: int
    echo: bool | None
    low_latency: bool | None
    elapsed: float
    transactions: int
    load: float
    recent_load: float
    time: LineTime
    overloaded: bool
    queued: int
    dropped_readings: int
    noise_bytes: int
    stray_frames: int
    units: Mapping[int, UnitStatistics]
