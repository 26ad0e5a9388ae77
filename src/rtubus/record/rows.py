"""What goes into the record, and what comes out. Times are seconds since 1970."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Generic, NamedTuple, TypeVar

from rtubus.profiles import Value

T = TypeVar("T")

NewReading = tuple[float, str, str, str, Value | None, str]
"""Time, bus, device, point, value and quality."""


class EventKind(StrEnum):
    WRITE = "write"
    OFFLINE = "offline"
    ONLINE = "online"
    START = "start"
    STOP = "stop"
    CRASH = "crash"
    CLOCK = "clock"
    LOST = "lost"
    REMOVED = "removed"
    OVERDUE = "overdue"


GAPS = (
    EventKind.STOP,
    EventKind.CRASH,
    EventKind.CLOCK,
    EventKind.LOST,
    EventKind.REMOVED,
    EventKind.OVERDUE,
)
"""After such an event a stored value no longer stands: that of its point, or else all of them."""

_TEXTS = {
    EventKind.WRITE: "{interface} {source}: {what}: {outcome}",
    EventKind.OFFLINE: "went offline",
    EventKind.ONLINE: "is online",
    EventKind.START: "the service started",
    EventKind.STOP: "the service stopped",
    EventKind.CRASH: "the service ended without stopping: it was killed, or lost power or its disk",
    EventKind.CLOCK: "the host's clock was stepped by {step:+.1f} s",
    EventKind.LOST: "{count:,} readings and events were lost while the file could not be written",
    EventKind.REMOVED: "is no longer polled",
    EventKind.OVERDUE: "has not been read on time since then",
}


class NewEvent(NamedTuple):
    time: float
    kind: EventKind
    bus: str | None = None
    device: str | None = None
    point: str | None = None
    detail: dict[str, Any] | None = None


class StoredReading(NamedTuple):
    """`seq` counts the readings of one file from 1, in the order in which they were stored."""

    seq: int
    time: float
    bus: str
    device: str
    point: str
    value: Value | None
    quality: str


class Event(NamedTuple):
    """Events have a `seq` of their own. `text` says in one line what `kind` and `detail` do."""

    seq: int
    time: float
    kind: str
    bus: str | None
    device: str | None
    point: str | None
    detail: dict[str, Any]
    text: str


class Interval(NamedTuple):
    """A point's numbers from `time` on, each weighted by how long it stood.

    `count` of them were stored in the interval, and a number stood for `covered` seconds of it.
    """

    time: float
    bus: str
    device: str
    point: str
    min: float
    mean: float
    max: float
    count: int  # type: ignore[assignment]  # it hides the tuple's method
    covered: float


@dataclass(frozen=True)
class Page(Generic[T]):
    """Unless `next` is None there may be more: ask again with it as `after`."""

    rows: list[T]
    next: str | None = None


def event_text(kind: str, detail: dict[str, Any]) -> str:
    """A kind that a later release adds is shown by its name."""
    return _TEXTS[EventKind(kind)].format_map(detail) if kind in _TEXTS else kind
