"""One write, as a caller asked for it."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from rtubus.errors import Error, NotVerified
from rtubus.schedule.lanes import next_number
from rtubus.schedule.planner import Need, Span
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Sample, Samples, Unit
from rtubus.wire.messages import Request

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
