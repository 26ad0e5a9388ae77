"""How urgent a call or a poll is."""

from enum import IntEnum

from rtubus.errors import InvalidValue


class Priority(IntEnum):
    """Earlier members go first. An `URGENT` call waits only for the exchange in flight."""

    URGENT = 0
    HIGH = 1
    NORMAL = 2
    LOW = 3


def as_priority(priority: Priority | str) -> Priority:
    try:
        return Priority[priority.upper()] if isinstance(priority, str) else Priority(priority)
    except (KeyError, ValueError):
        raise InvalidValue(f"a priority is urgent, high, normal or low, not {priority!r}") from None
