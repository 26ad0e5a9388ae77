"""Awaiting the scheduler: admission, cancellation, and ending everything when the bus closes."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

import anyio
from anyio.lowlevel import checkpoint_if_cancelled

from rtubus.bus.loop import Event, Loop
from rtubus.bus.runner import Runner
from rtubus.errors import Error, OutcomeUnknown, Overloaded, PortLost, Refused, restate
from rtubus.schedule.demands import Demand
from rtubus.schedule.planner import Need
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Samples, Unit
from rtubus.schedule.writes.line_order import commit_write
from rtubus.schedule.writes.write import Write, WriteResult

log = logging.getLogger("rtubus")

_URGENT = Priority.URGENT


class Calls:
    """The only way from a task into the scheduler, which is synchronous and knows no tasks.

    It owns the callers that wait: how many may, on which loop, waking each when its work ends, and
    withdrawing the work of one that is cancelled or outlives the bus. It also adds the checksum
    write after a call or a batch. What goes on the line, and when, is the scheduler's business.
    """

    def __init__(self, runner: Runner, max_queued: int) -> None:
        self.runner, self.name = runner, runner.name
        self._reads, self._writes = runner.reads, runner.writes
        self._loop = Loop(self.name)
        self.max_queued = max_queued
        self._last_reader: object = None
        self.queued = 0
        self.dropped_readings = 0
        self.closed = False
        self.batches: Counter[Unit] = Counter()
        """How many `Device.batch` blocks are open for each unit."""
        self.on_close: dict[object, Callable[[], None]] = {}
        """How to withdraw each waiting call and each stream of polls."""

    def check_open(self) -> None:
        if self.closed:
            raise self._closed_error()
        self._loop.check()

    def check_loop(self) -> None:
        if not self.closed:
            self._loop.check()

    async def read(
        self,
        unit: Unit,
        needs: frozenset[Need],
        priority: Priority,
        *,
        joins: bool = False,
        clears: bool = False,
    ) -> Samples:
        """A sample or an error for each need. With `joins`, a frame under way may answer. `clears`
        says that the read changes the device."""
        task = self._loop.task()
        # One task that reads again and again, alone, is on the right loop and has room. If it has
        # just been cancelled, it learns that below, at the cost of one harmless frame.
        alone = task is self._last_reader and not self.queued and not clears
        if alone:
            self.queued = 1
        else:
            await checkpoint_if_cancelled()
            self._admit(1, priority)
            self._last_reader = task
        done = self._loop.event()
        demand = Demand(unit, needs, priority, done.set)
        demand.joins = joins

        def withdraw() -> None:
            self._reads.cancel(demand)
            demand.samples = dict.fromkeys(needs, self._closed_error())
            done.set()

        self.on_close[done] = withdraw
        try:
            self._reads.submit(demand, self.runner.now())
            if alone or priority is _URGENT:
                self.runner.turn()
            else:
                self.runner.turn_soon()  # so that other tasks' reads can share the frame
            await done.wait()
        finally:
            self._leave(1, done)
        return demand.samples

    async def write(self, writes: Sequence[Write], names: Sequence[str]) -> list[WriteResult]:
        """Send the writes to one unit in order, each only if the last succeeded, and then any
        checksum that is owed. The first failure is raised, saying by `names` what was written."""
        await checkpoint_if_cancelled()
        self.check_open()
        unit, priority, began = writes[0].unit, writes[0].priority, self.runner.now()
        commits = [
            commit_write(reached, priority)
            for reached in self._writes.reached_by(unit)
            if reached.traits.commit_address is not None
            and not self.batches[reached]
            and any(_calls_for_commit(write, reached) for write in writes)
        ]
        for write in writes:
            write.needs_commit = _calls_for_commit(write, unit)
        for earlier, write in pairwise(writes):
            write.after = earlier
        await self._send(writes, commits, priority)
        results = []
        for write in writes:
            if not isinstance(write.result, WriteResult):
                assert write.result is not None
                raise self.failure(unit, write.result, _account(writes, names, write), began)
            results.append(write.result)
        for commit in commits:
            self._check_commit(commit, began)
        return results

    async def commit(self, unit: Unit) -> None:
        """Write the unit's checksum if it is owed. That goes ahead even if this is cancelled."""
        if unit.traits.commit_address is not None and not self.closed:
            commit = commit_write(unit, Priority.HIGH)
            await self._send([], [commit], Priority.HIGH)
            self._check_commit(commit, commit.submitted)

    def queue_commit(self, unit: Unit) -> None:
        """The same, behind the writes that wait, with nobody waiting for it."""
        if unit.traits.commit_address is not None:
            self._writes.submit(commit_write(unit, Priority.HIGH), self.runner.now())
            self.runner.turn_soon()

    def failure(self, unit: Unit, error: Error, text: str, began: float) -> Error:
        """What to raise, in the words `text`, for a call that `began` then."""
        return restate(error, text + self._writes.pause_hint(unit, error, began))

    async def close(self) -> None:
        """Withdraw all work, then wait for the exchange in flight and for owed checksums."""
        self.closed, self._last_reader = True, None
        for withdraw in list(self.on_close.values()):
            withdraw()
        units = [u for u in self.runner.units if u.traits.commit_address is not None]
        for unit in units:
            self.queue_commit(unit)
        drained = anyio.Event()

        def check() -> None:
            if self.runner.idle and self._writes.idle:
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
        self._admit(len(writes), priority)
        done, left = self._loop.event(), len(writes) + len(commits)

        def finished() -> None:
            nonlocal left
            left -= 1
            if left == 0:
                done.set()

        def withdraw() -> None:
            for write in reversed(writes):
                if write.result is None:
                    self._writes.cancel(write, self.runner.now())

        self.on_close[done] = withdraw
        try:
            for write in (*writes, *commits):
                write.on_done = finished
                self._writes.submit(write, self.runner.now())
            if priority is _URGENT:
                self.runner.turn()
            else:
                self.runner.turn_soon()
            for write in writes:
                if write.prepare is not None:
                    await write.prepare()
            for write in writes:  # together, so that none is sent if another is refused
                if write.prepare is not None:
                    write.prepare = None
                    self.runner.turn_soon()
            await done.wait()
        finally:
            self._leave(len(writes), done)
        for write in writes:
            if write.cancelled and type(write.result) is Error:
                write.result = self._closed_error()

    def _admit(self, count: int, priority: Priority) -> None:
        self.check_open()
        # A flood of ordinary calls must not shut the urgent one out.
        room = 2 * self.max_queued if priority is _URGENT else self.max_queued
        if count and self.queued + count > room:
            raise Overloaded(
                f"{self.name}: {self.queued} calls already wait for the line "
                f"(max_queued is {self.max_queued}); this one was not sent"
            )
        self.queued += count

    def _leave(self, count: int, done: Event) -> None:
        self.queued -= count
        withdraw = self.on_close.pop(done)
        if not done.is_set:
            withdraw()
            self.runner.turn()

    def _check_commit(self, commit: Write, began: float) -> None:
        error, unit = commit.result, commit.unit
        if isinstance(error, Error) and (unit.uncommitted or isinstance(error, Refused)):
            hint = self._writes.pause_hint(unit, error, began)
            raise OutcomeUnknown(f"the parameters were written, but {_NO_CHECKSUM}: {error}{hint}")

    def _closed_error(self) -> PortLost:
        return PortLost(f"{self.name}: the bus is closed")


_NO_CHECKSUM = "the checksum write that must follow did not get through"


def _calls_for_commit(write: Write, unit: Unit) -> bool:
    return not write.coils and any(map(unit.traits.needs_commit, range(*write.span)))


def _account(writes: Sequence[Write], names: Sequence[str], failed: Write) -> str:
    """The first failure of a call, and what became of its other writes."""
    index = writes.index(failed)
    text = f"{names[index]}: {failed.result}" if names[index] else str(failed.result)
    if len(writes) == 1:
        return text
    text += f". Written before it: {', '.join(names[:index]) or 'nothing'}"
    fates: dict[str, list[str]] = {"The same holds for": [], "Written after it": [], "Not sent": []}
    shared, written, unsent = fates.values()
    for write, name in zip(writes[index + 1 :], names[index + 1 :], strict=True):
        if write.result is failed.result:
            shared.append(name)
        else:  # with `latest`, a write can give way to one that fails after the rest have gone
            (written if isinstance(write.result, WriteResult) else unsent).append(name)
    return text + "".join(f". {fate}: {', '.join(who)}" for fate, who in fates.items() if who)
