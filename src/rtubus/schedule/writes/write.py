"""One write as a caller asked for it, and when writes can share a frame or replace each other."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import islice

from rtubus.errors import Error, NotVerified
from rtubus.schedule.lanes import next_number
from rtubus.schedule.planner import Need, Span
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Sample, Samples, Unit
from rtubus.wire import messages
from rtubus.wire.messages import Request, write_request

Build = Callable[[Samples], Sequence[int]]

MOST_SUPERSEDED = 64
"""After so many, a value is written, so that a steady stream of them cannot put all off."""


class WriteResult(StrEnum):
    """How a write that raised nothing ended."""

    WRITTEN = "written"
    UNCHANGED = "unchanged"
    """The device already held the value, so it was not sent."""
    SUPERSEDED = "superseded"
    """A later value was written in its place."""


@dataclass(eq=False, kw_only=True)
class Write:
    """When its turn comes, `needs` are read and `build` makes the values from them, or raises.

    `own` is the need that reads it back. A write of one bit has a `mask` for each register.
    `function` overrides the choice of function, and the `commit` is a device's checksum write.
    `other` is a ready request of a function that we do not know.
    """

    unit: Unit
    span: Span
    build: Build
    priority: Priority
    coils: bool = False
    function: int | None = None
    other: Request | None = None
    needs: frozenset[Need] = frozenset()
    own: Need | None = None
    mask: tuple[int, ...] | None = None
    repeatable: bool = False
    mergeable: bool = False
    latest: bool = False
    if_changed: bool = False
    verify: bool = False
    commit: bool = False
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

    def make_values(self, samples: Samples) -> WriteResult | Error | None:
        """Set `values`, or else say how the write ends without being sent."""
        try:
            self.values = tuple(self.build(samples))
        except Error as error:
            return error
        return WriteResult.UNCHANGED if self.if_changed and self._is_held(samples) else None

    def verdict(self, samples: Samples) -> WriteResult | Error:
        """How an acknowledged write ends, given what was read back."""
        if not self.verify or self.own is None or self._is_held(samples):
            return WriteResult.WRITTEN
        sample = samples[self.own]
        where = f"{self.unit.label}: the write at 0x{self.span.start:04X} was acknowledged"
        if isinstance(sample, Error):
            return NotVerified(f"{where}, but reading it back failed: {sample}")
        held = list(sample.of(self.own))
        return NotVerified(f"{where}, but it reads back as {held}, not {list(self.values)}")

    def _is_held(self, samples: Samples) -> bool:
        if self.own is None or not isinstance(sample := samples.get(self.own), Sample):
            return False
        masks = self.mask or (0xFFFF,) * len(self.values)
        words = zip(sample.of(self.own), self.values, masks, strict=True)
        return not any((held ^ value) & mask for held, value, mask in words)

    def finish(self, result: WriteResult | Error) -> None:
        self.result, self.after = result, None
        self.on_done()
        earlier, self.superseded = self.superseded, []
        for write in earlier:
            write.finish(result if isinstance(result, Error) else WriteResult.SUPERSEDED)


def first_group(writes: Sequence[Write]) -> list[Write]:
    """The first write, and those after it that can share its frame."""
    group = [writes[0]]
    for write in islice(writes, 1, None):
        last = group[-1]
        if not (
            last.mergeable
            and write.mergeable
            and not write.cancelled
            and write.span.start == last.span.end
            and (write.coils, write.repeatable) == (last.coils, last.repeatable)
            and write.span.end - group[0].span.start <= write.unit.traits.max_write
            and (write.after is None or write.after in group)
            and not any(_changes(earlier, need) for earlier in group for need in write.needs)
        ):
            break
        group.append(write)
    return group


def successor(writes: Sequence[Write]) -> Write | None:
    """The later write that the first one may give way to."""
    write = writes[0]
    if not write.latest or len(write.superseded) >= MOST_SUPERSEDED:
        return None
    target = write.span, write.coils, write.mask
    for later in islice(writes, 1, None):
        if later.latest and not later.cancelled:
            if (later.span, later.coils, later.mask) == target:
                return later
            if any(_changes(write, need) for need in later.needs):
                return None  # it is scaled or bounded by this value
        elif not write.commit and not later.commit:
            return None  # a write between them may count on this value
    return None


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


def own_needs(writes: list[Write]) -> frozenset[Need]:
    """What must be read to compare these writes with the device."""
    return frozenset(
        write.own for write in writes if write.own and (write.verify or write.if_changed)
    )


def _changes(write: Write, need: Need) -> bool:
    return any(span.overlaps(write.span) for span in need.spans)
