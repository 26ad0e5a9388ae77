"""Writes across units: a queue for each, broadcasts between them, and checksums that are owed."""

import logging
import math
from collections import deque

from rtubus.errors import Error, Refused
from rtubus.schedule.dispatch import Dispatcher
from rtubus.schedule.planner import Span
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Unit
from rtubus.schedule.writes.unit_queue import WriteQueue
from rtubus.schedule.writes.write import Write
from rtubus.wire.messages import BROADCAST

log = logging.getLogger("rtubus")

COMMIT_RETRY = 2.0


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
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._queues: dict[Unit, WriteQueue] = {}
        self._active: set[WriteQueue] = set()
        # A broadcast is a write to every unit, so it waits for all writes before it, and all
        # writes after it wait for it. They do that here.
        self._behind: deque[Write] = deque()
        self._retry_at: dict[Unit, float] = {}

    @property
    def idle(self) -> bool:
        return not self._active and not self._behind

    @property
    def urgency(self) -> Priority:
        """The highest priority among the broadcasts that wait and the writes behind them."""
        return min((write.priority for write in self._behind), default=Priority.LOW)

    def submit(self, write: Write, now: float) -> None:
        write.submitted = now
        if (error := self._dispatcher.barred(write.unit, now)) is not None:
            write.finish(error)
            self._owe(write, now)
            return
        self._behind.append(write)
        self._admit()
        if self._behind:
            self._hurry(write.priority)

    def cancel(self, write: Write, now: float) -> None:
        write.cancelled = True
        if write in self._behind:
            self._behind.remove(write)
            write.finish(Error("the write was withdrawn"))
        elif write.unit in self._queues:
            self._queues[write.unit].withdraw(write, now)
        self._admit()

    def advance(self, now: float) -> float:
        """Let waiting writes in, try owed checksums again, and return when next to do so."""
        self._admit()
        for unit in [unit for unit, at in self._retry_at.items() if at <= now]:
            del self._retry_at[unit]
            if unit.uncommitted:
                self.submit(commit_write(unit, Priority.HIGH), now)
        return min(self._retry_at.values(), default=math.inf)

    def fail_waiting(self, error: Error, now: float) -> None:
        while self._behind:
            write = self._behind.popleft()
            write.finish(error)
            self._owe(write, now)

    def _admit(self) -> None:
        if not self._behind:
            return
        while self._behind and self._may_enter(self._behind[0]):
            write = self._behind.popleft()
            if write.unit not in self._queues:
                self._queues[write.unit] = WriteQueue(write.unit, self._dispatcher, self._finished)
            self._queues[write.unit].add(write)
            self._active.add(self._queues[write.unit])
            if self._behind:
                self._hurry(self.urgency)

    def _may_enter(self, write: Write) -> bool:
        if write.prepare is not None:
            return False
        other = next(iter(self._active), None)
        return other is None or (other.unit.number == BROADCAST) == (write.unit.number == BROADCAST)

    def _hurry(self, priority: Priority) -> None:
        for queue in sorted(self._active, key=lambda queue: queue.unit.number):
            if priority < queue.hurry:
                queue.hurry = priority
                queue.line_up()

    def _finished(self, write: Write, now: float) -> None:
        queue = self._queues[write.unit]
        if len(queue) == 0:
            queue.hurry = Priority.LOW
            self._active.discard(queue)
        self._owe(write, now)

    def _owe(self, write: Write, now: float) -> None:
        if write.commit and isinstance(write.result, Refused):
            log.error("the checksum write was refused: %s", write.result)  # its caller may be gone
        elif write.commit and write.unit.uncommitted and isinstance(write.result, Error):
            self._retry_at[write.unit] = now + COMMIT_RETRY
