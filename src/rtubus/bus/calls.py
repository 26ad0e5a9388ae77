"""Awaiting the scheduler: admission, cancellation, and ending everything when the bus closes."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import anyio

from rtubus.bus.runner import Runner
from rtubus.errors import Error, OutcomeUnknown, Overloaded, PortLost, Refused
from rtubus.schedule.demands import Demand
from rtubus.schedule.planner import Need
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Samples, Unit
from rtubus.schedule.writes.line_order import commit_write
from rtubus.schedule.writes.write import Write

log = logging.getLogger("rtubus")


def restate(error: Error, text: str) -> Error:
    """An error of the same kind in other words. Callers that share a frame must not share one."""
    return Refused(text, error.code) if isinstance(error, Refused) else type(error)(text)


class Calls:
    """Owns the callers that wait on one bus: how many may, and withdrawing their work when they
    are cancelled or the bus closes. It is the only place that awaits the scheduler."""

    def __init__(self, runner: Runner, max_queued: int) -> None:
        self.runner = runner
        self._max_queued = max_queued
        self.queued = 0
        self.dropped_readings = 0
        self.closed = False
        self.batches: Counter[Unit] = Counter()
        self.on_close: dict[object, Callable[[], None]] = {}

    def check_open(self) -> None:
        if self.closed:
            raise self._closed_error()

    async def read(
        self, unit: Unit, needs: frozenset[Need], priority: Priority, *, joins: bool = False
    ) -> Samples:
        await anyio.lowlevel.checkpoint_if_cancelled()
        done = anyio.Event()
        demand = Demand(unit, needs, priority, lambda samples: done.set())
        demand.joins = joins

        def withdraw() -> None:
            self.runner.reads.cancel(demand)
            demand.samples = dict.fromkeys(needs, self._closed_error())
            done.set()

        with self._pending(1, priority, done, withdraw):
            self.runner.reads.submit(demand, self.runner.now())
            self._prompt(priority)
            await done.wait()
        return demand.samples

    async def write(self, writes: Sequence[Write]) -> None:
        """Send the writes to one unit in order, each only if the last succeeded, and then any
        checksum that is owed. Each has its `result` afterwards. Raises if the checksum fails."""
        await anyio.lowlevel.checkpoint_if_cancelled()
        priority = writes[0].priority
        commits = [
            commit_write(unit, priority)
            for unit in self.runner.reached_by(writes[0].unit)
            if unit.traits.commit_address is not None
            and not self.batches[unit]
            and any(map(unit.traits.needs_commit, _addresses(writes)))
        ]
        for earlier, write in pairwise(writes):
            write.after = earlier
        await self._send(writes, commits, priority)
        if not any(isinstance(write.result, Error) for write in writes):
            for commit in commits:
                _check_commit(commit)

    async def commit(self, unit: Unit) -> None:
        """Write the unit's checksum if it is owed. That goes ahead even if this is cancelled."""
        if unit.traits.commit_address is not None and not self.closed:
            commit = commit_write(unit, Priority.HIGH)
            await self._send([], [commit], Priority.HIGH)
            _check_commit(commit)

    async def close(self) -> None:
        """Withdraw all work, then wait for the exchange in flight and for owed checksums."""
        self.closed = True
        for withdraw in list(self.on_close.values()):
            withdraw()
        units = [u for u in self.runner.units if u.traits.commit_address is not None]
        for unit in units:
            self.runner.writes.submit(commit_write(unit, Priority.HIGH), self.runner.now())
        drained = anyio.Event()

        def check() -> None:
            if self.runner.idle and self.runner.writes.idle:
                drained.set()

        self.runner.after_turn = check
        self.runner.turn()
        check()
        try:
            await drained.wait()
        finally:
            for unit in units:
                if unit.uncommitted:
                    log.error("%s: parameters changed, but %s", unit.label, _NO_CHECKSUM)

    async def _send(
        self, writes: Sequence[Write], commits: list[Write], priority: Priority
    ) -> None:
        done, left = anyio.Event(), len(writes) + len(commits)

        def finished() -> None:
            nonlocal left
            left -= 1
            if left == 0:
                done.set()

        def withdraw() -> None:
            for write in reversed(writes):
                if write.result is None:
                    self.runner.writes.cancel(write, self.runner.now())

        with self._pending(len(writes), priority, done, withdraw):
            for write in (*writes, *commits):
                write.on_done = finished
                self.runner.writes.submit(write, self.runner.now())
            self._prompt(priority)
            for write in writes:
                if write.prepare is not None:
                    await write.prepare()
            for write in writes:  # together, so that none is sent if another is refused
                if write.prepare is not None:
                    write.prepare = None
                    self.runner.turn_soon()
            await done.wait()
        for write in writes:
            if write.cancelled and type(write.result) is Error:
                write.result = self._closed_error()

    @contextmanager
    def _pending(
        self, count: int, priority: Priority, done: anyio.Event, withdraw: Callable[[], None]
    ) -> Iterator[None]:
        self.check_open()
        # A flood of ordinary calls must not shut the urgent one out.
        room = self._max_queued * (2 if priority is Priority.URGENT else 1)
        if count and self.queued + count > room:
            raise Overloaded(
                f"{self.runner.name}: {self.queued} calls already wait for the line "
                f"(max_queued is {self._max_queued}); this one was not sent"
            )
        self.queued += count
        self.on_close[done] = withdraw
        try:
            yield
        finally:
            self.queued -= count
            del self.on_close[done]
            if not done.is_set():
                withdraw()
                self.runner.turn()

    def _prompt(self, priority: Priority) -> None:
        if priority is Priority.URGENT:
            self.runner.turn()
        else:
            self.runner.turn_soon()

    def _closed_error(self) -> PortLost:
        return PortLost(f"{self.runner.name}: the bus is closed")


_NO_CHECKSUM = "the checksum write that must follow did not get through"


def _addresses(writes: Sequence[Write]) -> Iterator[int]:
    return (address for write in writes if not write.coils for address in range(*write.span))


def _check_commit(commit: Write) -> None:
    if isinstance(commit.result, Error) and (
        commit.unit.uncommitted or isinstance(commit.result, Refused)
    ):
        raise OutcomeUnknown(f"the parameters were written, but {_NO_CHECKSUM}: {commit.result}")
