"""One write as a caller asked for it, and how it ends."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from rtubus.errors import Error, NotVerified, Refused
from rtubus.schedule.lanes import next_number
from rtubus.schedule.planner import Need, Span
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Samples, Unit
from rtubus.wire import messages
from rtubus.wire.messages import BROADCAST, Request, write_request

Build = Callable[[Samples], Sequence[int]]


class WriteResult(StrEnum):
    """How a write that raised nothing ended."""

    WRITTEN = "written"
    UNCHANGED = "unchanged"
    """The device already held the value, so it was not sent."""
    SUPERSEDED = "superseded"
    """A later value was written in its place."""


@dataclass(eq=False, kw_only=True)
class Write:
    """When its turn comes, `needs` are read and `build` makes the values from them, or raises."""

    unit: Unit
    span: Span
    build: Build
    priority: Priority
    coils: bool = False
    function: int | None = None
    """Overrides the choice of function."""
    other: Request | None = None
    """A ready request of a function that we do not know, to send in place of any values."""
    changes: bool = True
    """False for such a request that only asks."""
    needs: frozenset[Need] = frozenset()
    own: tuple[Need, ...] = ()
    """The reads that, end to end, show what the device holds in `span`."""
    mask: tuple[int, ...] | None = None
    """The bits of each register that it sets, if the others are read and sent back."""
    unlock: Request | None = None
    """A write that must be the unit's last request before this one."""
    probe: Need | None = None
    """What to read to learn whether the adapter echoes, if not the first address of `span`."""
    repeatable: bool = False
    mergeable: bool = False
    latest: bool = False
    if_changed: bool = False
    verify: bool = False
    commit: bool = False
    """Whether this is a device's checksum write."""
    needs_commit: bool = False
    """Whether it calls for one. That holds even if the unit is declared afresh while it waits."""
    after: "Write | None" = None
    """A write that must have succeeded for this one to be sent."""
    prepare: Callable[[], Awaitable[None]] | None = None
    """What its caller must still do. Until that is done and cleared, it only keeps its place."""
    on_done: Callable[[], None] = lambda: None

    result: WriteResult | Error | None = None
    reply: bytes = b""
    submitted: float = 0.0
    order: int = field(default_factory=next_number)
    cancelled: bool = False
    values: tuple[int, ...] = ()
    superseded: list["Write"] = field(default_factory=list)
    """The writes that gave way to this one, oldest first. They end when it does."""

    def make_values(self, samples: Samples) -> WriteResult | Error | None:
        """Set `values`, or else say how the write ends without being sent."""
        try:
            self.values = tuple(self.build(samples))
            unchanged = self.if_changed and self._is_on_device(samples)
        except Error as error:
            return error
        except Exception as error:  # a caller's value can raise anything
            return unsent(self.unit, error)
        return WriteResult.UNCHANGED if unchanged else None

    def verdict(self, samples: Samples) -> WriteResult | Error:
        """How an acknowledged write ends, given what was read back."""
        if not self.verify or not self.own or self._is_on_device(samples):
            return WriteResult.WRITTEN
        found = words_of(samples, self.own)
        where = f"{self.unit.label}: the write at 0x{self.span.start:04X} was acknowledged"
        if isinstance(found, Error):
            error = NotVerified(f"{where}, but reading it back failed: {found}")
            error.__cause__ = found
            return error
        return NotVerified(
            f"{where}, but it reads back as {found}, not {list(self.values)}. "
            "If the device is slow to show a new value, give it a `pause_after_write`"
        )

    def finish(self, result: WriteResult | Error) -> None:
        self.result, self.after = result, None
        self.on_done()
        earlier, self.superseded = self.superseded, []
        failed = isinstance(result, Error) and not isinstance(result, NotVerified)
        for write in earlier:  # `NotVerified` would say that this one was applied
            write.finish(result if failed else WriteResult.SUPERSEDED)

    def _is_on_device(self, samples: Samples) -> bool:
        if not self.own or isinstance(found := words_of(samples, self.own), Error):
            return False
        masks = self.mask or (0xFFFF,) * len(self.values)
        words = zip(found, self.values, masks, strict=True)
        return not any((read ^ value) & mask for read, value, mask in words)


def words_of(samples: Samples, needs: Iterable[Need]) -> list[int] | Error:
    """What was read for the needs, end to end, or else the first failure."""
    words: list[int] = []
    for need in needs:
        if isinstance(sample := samples[need], Error):
            return sample
        words += sample.of(need)
    return words


def unsent(unit: Unit, cause: Exception) -> Error:
    """The error for a write that could not be made ready, for a reason that nobody foresaw."""
    error = Error(f"{unit.label}: nothing was written, because of {type(cause).__name__}: {cause}")
    error.__cause__ = cause
    return error


def may_broadcast(unit: Unit) -> bool:
    """Whether a write to it may reach every unit. Over Modbus TCP unit 0 can be a device, but
    until it has answered, it may as well be a gateway's broadcast address."""
    return unit.number == BROADCAST and not unit.replies


def reached_by(unit: Unit, units: Iterable[Unit]) -> list[Unit]:
    """Those of a line's `units` that a write to `unit` may change."""
    if not may_broadcast(unit):
        return [unit]
    return [other for other in units if other is unit or other.traits.obeys_broadcasts]


def is_not_ready(unit: Unit, error: object) -> bool:
    """Whether the unit refused for now, and not because of what was asked."""
    if not isinstance(error, Refused):
        return False
    return error.code in unit.traits.busy_codes and not unit.means_absent(error)


def request_for(group: list[Write]) -> Request:
    first = group[0]
    if first.other is not None:
        return first.other
    values = [value for write in group for value in write.values]
    if first.coils:
        function = messages.WRITE_COIL if len(values) == 1 else messages.WRITE_COILS
    elif len(values) == 1:
        function = first.unit.traits.write_function
    else:
        function = messages.WRITE_REGISTERS
    return write_request(first.unit.number, first.function or function, first.span.start, values)
