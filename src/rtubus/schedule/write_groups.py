"""Which of a unit's waiting writes can share a frame, or give way to a later one."""

from collections.abc import Sequence
from itertools import islice

from rtubus.schedule.planner import Need
from rtubus.schedule.write import Write
from rtubus.wire import messages
from rtubus.wire.messages import Request, write_request

MOST_SUPERSEDED = 64
"""After so many, a value is written, so that a steady stream of them cannot put all off."""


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
