"""Writes across units: a queue for each, broadcasts between them, and checksums that are owed."""

import logging
import math
from collections import Counter, OrderedDict

from rtubus.errors import Error, NoReply, NotVerified, OutcomeUnknown, Refused
from rtubus.schedule.dispatch import Dispatcher
from rtubus.schedule.planner import Span
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Unit
from rtubus.schedule.writes.unit_queue import WriteQueue
from rtubus.schedule.writes.write import Write, is_not_ready, reached_by
from rtubus.wire.messages import BROADCAST

log = logging.getLogger("rtubus")

COMMIT_RETRY = 2.0
SOON_AFTER_WRITE = 5.0
"""A unit that fails a call begun so soon after a write may still be storing the value."""


def commit_write(unit: Unit, priority: Priority) -> Write:
    """The write that makes a device accept its changed parameters. Queued ones fold into the last,
    and it is skipped if nothing has changed by its turn."""
    address = unit.traits.commit_address
    assert address is not None
    return Write(
        unit=unit,
        span=Span(address, address + 1),
        build=lambda samples: (1,),
        priority=priority,
        repeatable=True,
        latest=True,
        commit=True,
    )


class Writes:
    """Owns the order of writes across units, and tries an owed checksum until it gets through."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._queues: dict[Unit, WriteQueue] = {}
        self._active: set[WriteQueue] = set()
        # A broadcast is a write to every unit, so it waits for all writes before it, and all
        # writes after it wait for it. They do that here. So does any other write to unit 0.
        self._behind: OrderedDict[Write, None] = OrderedDict()
        self._priorities: Counter[Priority] = Counter()  # of those
        self._retry_at: dict[Unit, float] = {}

    @property
    def idle(self) -> bool:
        return not self._active and not self._behind

    @property
    def urgency(self) -> Priority:
        """The highest priority among the broadcasts that wait and the writes behind them."""
        return min(+self._priorities, default=Priority.LOW)

    def reached_by(self, unit: Unit) -> list[Unit]:
        """The units that a write to `unit` may change."""
        return reached_by(unit, self._dispatcher.units.values())

    def submit(self, write: Write, now: float) -> None:
        write.submitted = now
        if (error := self._dispatcher.barred(write.unit, now)) is not None:
            write.finish(error)
            self._owe(write, now)
            return
        self._behind[write] = None
        self._priorities[write.priority] += 1
        self._admit()
        if self._behind:
            self._hurry(write.priority)

    def cancel(self, write: Write, now: float) -> None:
        write.cancelled = True
        if write in self._behind:
            self._take(write).finish(Error("the write was withdrawn"))
        elif write.unit in self._queues:
            self._queues[write.unit].withdraw(write, now)
        self._admit()

    def advance(self, now: float) -> float:
        """Let waiting writes in, try owed checksums again, and return when next to do so."""
        if self._behind:
            self._admit()
        if not self._retry_at:
            return math.inf
        for unit in [unit for unit, at in self._retry_at.items() if at <= now]:
            del self._retry_at[unit]
            if unit.uncommitted and unit.traits.commit_address is not None:
                self.submit(commit_write(unit, Priority.HIGH), now)
            elif unit.uncommitted:
                log.error("%s was removed while its checksum write was still owed", unit.label)
        return min(self._retry_at.values(), default=math.inf)

    def fail_waiting(self, error: Error, now: float) -> None:
        for write in list(self._behind):
            self._take(write).finish(error)
            self._owe(write, now)

    def pause_hint(self, unit: Unit, error: Error, began: float) -> str:
        """Words to add to the error of a call that `began` then, if the unit has been silent or
        busy ever since it acknowledged a write."""
        if unit not in self._queues or unit.is_broadcast:
            return ""
        at, replies = self._queues[unit].acknowledged
        silent = (
            isinstance(error, NoReply | OutcomeUnknown | NotVerified) and unit.replies == replies
        )
        busy = is_not_ready(unit, error.__cause__ or error)
        if began > at + SOON_AFTER_WRITE or not (silent or busy):
            return ""
        more = "a longer" if unit.pause_after_write else "a"
        return f". That began just after a write: the device may need {more} `pause_after_write`"

    def _admit(self) -> None:
        waiting = len(self._behind)
        while self._behind and self._may_enter(write := next(iter(self._behind))):
            self._take(write)
            if write.unit not in self._queues:
                self._queues[write.unit] = WriteQueue(write.unit, self._dispatcher, self._finished)
            self._queues[write.unit].add(write)
            self._active.add(self._queues[write.unit])
        if 0 < len(self._behind) < waiting:
            self._hurry(self.urgency)

    def _take(self, write: Write) -> Write:
        del self._behind[write]
        self._priorities[write.priority] -= 1
        return write

    def _may_enter(self, write: Write) -> bool:
        if write.prepare is not None:
            return False
        other = next(iter(self._active), None)
        return other is None or (other.unit.number == BROADCAST) == (write.unit.number == BROADCAST)

    def _hurry(self, priority: Priority) -> None:
        slower = [queue for queue in self._active if priority < queue.hurry]
        for queue in sorted(slower, key=lambda queue: queue.unit.number):
            queue.hurry = priority
            queue.line_up()

    def _finished(self, write: Write, now: float) -> None:
        queue = self._queues[write.unit]
        if len(queue) == 0:
            queue.hurry = Priority.LOW
            self._active.discard(queue)
        self._owe(write, now)

    def _owe(self, write: Write, now: float) -> None:
        if write.commit and write.unit.uncommitted and isinstance(write.result, Error):
            self._retry_at[write.unit] = now + COMMIT_RETRY
        elif write.commit and isinstance(write.result, Refused):
            log.error("the checksum write was refused: %s", write.result)  # its caller may be gone
