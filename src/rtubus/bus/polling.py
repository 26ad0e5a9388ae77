"""Polls, and the stream of readings that they fill."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Self

import anyio

from rtubus.bus.calls import Calls
from rtubus.bus.reading import Selection
from rtubus.errors import InvalidValue
from rtubus.profiles import Quality, Reading
from rtubus.schedule.demands import Poll
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Samples, Unit

BUFFER = 10_000
"""How many readings wait for a slow consumer, or two of each point if that is more."""
LONGEST_PERIOD = 366 * 86400


@dataclass(frozen=True)
class Subscription:
    """Some points of one device, at one period."""

    calls: Calls
    unit: Unit
    device: str
    selection: Selection
    every: float
    priority: Priority

    def __post_init__(self) -> None:
        every = self.every
        number = isinstance(every, int | float) and not isinstance(every, bool)
        if not number or math.isnan(every) or not 0 <= every <= LONGEST_PERIOD:
            raise InvalidValue(f"every is a period in seconds, or 0 for no pause, not {every!r}")


class PollStream:
    """Polls while it is entered with `async with`, and gives their readings to `async for`.

    A unit that goes offline gives one `offline` reading for each point, and then none until it
    returns. If the consumer falls far behind, the oldest readings are lost: see `dropped`.
    """

    def __init__(self, subscriptions: Iterable[Subscription]) -> None:
        self._subscriptions = list(subscriptions)
        points = sum(len(each.selection.names) for each in self._subscriptions)
        self._size = max(BUFFER, 2 * points)
        self._buffer: deque[Reading] = deque()
        self._polls: dict[Poll, Calls] = {}
        self._told_offline: dict[int, set[str]] = {}
        self._filled: anyio.Event | None = None
        self._entered = False
        self.dropped = 0

    async def __aenter__(self) -> Self:
        if self._entered:
            raise RuntimeError("a poll stream is entered once; call poll() again for another")
        self._entered = True
        # One moment for all polls of a bus, so that those with related periods keep meeting.
        starts = {each.calls: each.calls.runner.now() for each in self._subscriptions}
        for calls in starts:
            calls.check_open()
        for index, each in enumerate(self._subscriptions):
            deliver = partial(self._deliver, index, each)
            selection = each.selection
            poll = Poll(
                each.unit, selection.needs, each.priority, deliver, each.every, selection.names
            )
            self._polls[poll] = each.calls
            each.calls.runner.reads.submit(poll, starts[each.calls])
        for calls in starts:
            calls.on_close[self] = partial(self._stop, calls)
            calls.runner.turn_soon()
        return self

    async def __aexit__(self, *exception: object) -> None:
        for calls in dict.fromkeys(self._polls.values()):
            self._stop(calls)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Reading:
        # No checkpoint while readings wait: beside a busy thread each would cost 5 ms. The buffer
        # fills only while this task is suspended, so a loop over it still reaches one.
        if not self._buffer:
            await self._wait()
            if not self._buffer:
                raise StopAsyncIteration
        return self._buffer.popleft()

    async def batch(self) -> list[Reading]:
        """All the readings that wait, after waiting for one. Empty once the polls have ended."""
        await self._wait()
        readings = list(self._buffer)
        self._buffer.clear()
        return readings

    async def _wait(self) -> None:
        if not self._entered:
            raise RuntimeError("nothing is polled until `async with bus.poll(...) as stream`")
        while not self._buffer and self._polls:
            self._filled = self._filled or anyio.Event()
            await self._filled.wait()

    def _wake(self) -> None:
        if self._filled is not None:
            self._filled.set()
            self._filled = None

    def _stop(self, calls: Calls) -> None:
        for poll in [poll for poll, owner in self._polls.items() if owner is calls]:
            del self._polls[poll]
            calls.runner.reads.cancel(poll)
        del calls.on_close[self]
        calls.runner.turn()
        self._wake()

    def _deliver(self, index: int, each: Subscription, samples: Samples) -> None:
        runner = each.calls.runner
        now = runner.now()
        readings = each.selection.readings(
            runner.name, each.device, each.unit, samples, runner.wall_time(now) - now, now
        )
        told = self._told_offline.pop(index, ())
        if each.unit.health.offline or runner.port_error is not None:
            offline = {r.point for r in readings if r.quality is Quality.OFFLINE}
            readings = [r for r in readings if r.point not in told or r.point not in offline]
            self._told_offline[index] = offline
        self._buffer.extend(readings)
        while len(self._buffer) > self._size:
            self._buffer.popleft()
            self.dropped += 1
            each.calls.dropped_readings += 1
        self._wake()


def merge_streams(streams: Iterable[PollStream]) -> PollStream:
    """One stream for the polls of several that were never entered, on any number of buses."""
    return PollStream(each for stream in streams for each in stream._subscriptions)
