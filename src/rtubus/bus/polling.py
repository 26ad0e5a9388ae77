"""Polls, and the stream of readings that they fill."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import anyio

from rtubus.bus.calls import Calls
from rtubus.bus.following import Followers
from rtubus.bus.reading import CLEARED, SCALE_TRIES, may_have_cleared, select
from rtubus.profiles import Profile, Quality, Reading
from rtubus.schedule.demands import Poll
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Samples, Unit

log = logging.getLogger("rtubus")

BUFFER = 10_000
"""How many readings wait for a slow consumer, or two of each point if that is more."""


@dataclass(frozen=True, kw_only=True)
class Subscription:
    """Some points of one device, at one period. Equal ones ask for the same poll."""

    calls: Calls
    unit: Unit
    followers: Followers = field(compare=False)
    device: str
    profile: Profile
    names: tuple[str, ...]
    every: float
    priority: Priority
    follow: frozenset[str]


class _RunningPoll:
    """A subscription in the scheduler. It turns each round's samples into readings for `put`."""

    def __init__(
        self, wanted: Subscription, put: Callable[[list[Reading], Calls], None], start: float
    ) -> None:
        self.wanted, self._put = wanted, put
        self._runner, self._followers = wanted.calls.runner, wanted.followers
        self._selection = selection = select(wanted.profile, wanted.names)
        self._polled = {point.name for point in selection.points.values()}
        self._poll = Poll(
            wanted.unit, selection.needs, wanted.priority, self._deliver, wanted.every, wanted.names
        )
        self._told_offline: set[str] = set()
        self._short_rounds = 0  # in a row, that left a point out
        self._rounds = 0
        self._followers.add(self._poll, self._polled, wanted.follow)
        self._runner.reads.submit(self._poll, start)

    def stop(self) -> None:
        self._followers.remove(self._poll, self._polled, self.wanted.follow)
        self._runner.reads.cancel(self._poll)

    def _deliver(self, samples: Samples) -> None:
        """Called within the scheduler's turn, which nothing here may end."""
        wanted, runner, selection = self.wanted, self._runner, self._selection
        try:
            now = runner.now()
            shift = runner.wall_time(now) - now
            readings = selection.readings(
                runner.name, wanted.device, wanted.unit, samples, shift, now
            )
            if self._short_rounds or len(readings) < len(wanted.names):
                self._complete(readings, now, shift)
            if self._told_offline or wanted.unit.health.offline or runner.port_error is not None:
                readings = self._without_repeats(readings)
            if selection.clearing:
                self._report_losses(samples, readings)
            if self._followers:
                self._stir_followers(readings, now)
            self._put(readings, wanted.calls)
        except Exception:
            log.exception("%s: a round of its poll could not be delivered", wanted.device)

    def _complete(self, readings: list[Reading], now: float, shift: float) -> None:
        """A point that was withheld is read again at once, and in the end given as `error`."""
        given = {reading.point for reading in readings}
        withheld = [name for name in self.wanted.names if name not in given]
        self._short_rounds = (self._short_rounds + 1) % SCALE_TRIES if withheld else 0
        if self._short_rounds:
            self._runner.reads.run_now(self._poll, now)
            return
        bus, device, time = self._runner.name, self.wanted.device, now + shift
        readings += [Reading(bus, device, n, None, Quality.ERROR, None, time) for n in withheld]

    def _without_repeats(self, readings: list[Reading]) -> list[Reading]:
        """That a point is offline is said once."""
        told = self._told_offline
        self._told_offline = {each.point for each in readings if each.quality is Quality.OFFLINE}
        return [r for r in readings if r.point not in told or r.point not in self._told_offline]

    def _report_losses(self, samples: Samples, readings: list[Reading]) -> None:
        for reading in readings:
            need = self._selection.clearing.get(reading.point)
            if need is not None and may_have_cleared(samples.get(need)):
                log.warning("%s %s: %s; %s", reading.device, reading.point, samples[need], CLEARED)

    def _stir_followers(self, readings: list[Reading], now: float) -> None:
        for poll in self._followers.stirred_by(self._poll, readings, self._selection.points):
            self._runner.reads.run_now(poll, now)
        self._rounds += 1
        if self._rounds == 2:  # by now the program has started its other polls
            for name in sorted(self.wanted.follow):
                if self._followers.polls_of(name) <= (name in self._polled):
                    text = "%s: a poll follows %s, but no other poll reads that point"
                    log.warning(text, self.wanted.device, name)


class Polls:
    """What stands behind a `PollStream`: its polls, on any number of buses, and their readings.

    They end when their buses have closed, unless they are `lasting`: then only `end` ends them,
    since `replace` may yet bring others.
    """

    def __init__(self, subscriptions: Iterable[Subscription] = (), *, lasting: bool = False):
        self.subscriptions = list(subscriptions)
        self.buffer: deque[Reading] = deque()
        self.dropped = 0
        self.ended = False
        self._lasting, self._started = lasting, False
        self._running: dict[Calls, list[_RunningPoll]] = {}
        self._size = BUFFER
        self._filled: anyio.Event | None = None

    def start(self) -> None:
        if self._started:
            raise RuntimeError("a poll stream is entered once; call poll() again for another")
        self._check(self.subscriptions)
        self._started = True
        if not self.ended:
            self._run(self.subscriptions)

    def replace(self, subscriptions: Iterable[Subscription]) -> None:
        """Poll these from now on. A poll that is among them already goes on undisturbed."""
        subscriptions = list(subscriptions)
        if self._started and not self.ended:
            self._check(subscriptions)
            self._run(subscriptions)
            polled = {(s.calls.name, s.device, name) for s in subscriptions for name in s.names}
            kept = [r for r in self.buffer if (r.bus, r.device, r.point) in polled]
            self.buffer.clear()
            self.buffer.extend(kept)
        self.subscriptions = subscriptions

    def end(self) -> None:
        """Stop polling. The readings that wait can still be taken."""
        self._check_loop()
        self.ended = True
        for calls in list(self._running):
            self._leave(calls)
        self._wake()

    async def wait(self) -> None:
        """Until a reading waits, or no more can come."""
        if not self._started:
            raise RuntimeError("nothing is polled until `async with bus.poll(...) as stream`")
        self._check_loop()
        while not self.buffer and not self.ended and (self._running or self._lasting):
            self._filled = self._filled or anyio.Event()
            await self._filled.wait()

    def _check(self, subscriptions: list[Subscription]) -> None:
        for calls in dict.fromkeys(each.calls for each in subscriptions):
            calls.check_open()

    def _check_loop(self) -> None:
        if self._running:
            next(iter(self._running)).check_loop()

    def _run(self, subscriptions: list[Subscription]) -> None:
        self._size = max(BUFFER, 2 * sum(len(each.names) for each in subscriptions))
        missing = Counter(subscriptions)
        for calls, polls in self._running.items():
            self._running[calls] = []
            for poll in polls:
                if missing[poll.wanted]:
                    missing[poll.wanted] -= 1
                    self._running[calls].append(poll)
                else:
                    poll.stop()
        # One moment for all polls of a bus, so that those with related periods keep meeting.
        starts = {calls: calls.runner.now() for calls in {each.calls for each in subscriptions}}
        for each in missing.elements():
            poll = _RunningPoll(each, self._put, starts[each.calls])
            self._running.setdefault(each.calls, []).append(poll)
        for calls, polls in list(self._running.items()):
            calls.on_close[self] = partial(self._leave, calls)
            if polls:
                calls.runner.turn_soon()
            else:
                self._leave(calls)

    def _leave(self, calls: Calls) -> None:
        for poll in self._running.pop(calls):
            poll.stop()
        del calls.on_close[self]
        calls.runner.turn()
        self._wake()

    def _put(self, readings: list[Reading], calls: Calls) -> None:
        self.buffer.extend(readings)
        while len(self.buffer) > self._size:
            self.buffer.popleft()
            self.dropped += 1
            calls.dropped_readings += 1
        if self._filled is not None:
            self._wake()

    def _wake(self) -> None:
        if self._filled is not None:
            self._filled.set()
            self._filled = None


class PollStream:
    """Polls while it is entered with `async with`, and gives their readings to `async for`.

    A unit that goes offline gives one `offline` reading for each point, and then none until it
    returns. If the consumer falls far behind, the oldest readings are lost: see `dropped`.
    """

    def __init__(self, polls: Polls) -> None:
        self._polls, self._buffer = polls, polls.buffer

    @property
    def dropped(self) -> int:
        """How many readings were lost because nobody took them in time."""
        return self._polls.dropped

    @dropped.setter
    def dropped(self, count: int) -> None:
        self._polls.dropped = count

    async def __aenter__(self) -> Self:
        self._polls.start()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._polls.end()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Reading:
        # No checkpoint while readings wait: beside a busy thread each would cost 5 ms. The buffer
        # fills only while this task is suspended, so a loop over it still reaches one.
        if not self._buffer:
            await self._polls.wait()
            if not self._buffer:
                raise StopAsyncIteration
        return self._buffer.popleft()

    async def batch(self) -> list[Reading]:
        """All the readings that wait, after waiting for one. Empty once the polls have ended."""
        await self._polls.wait()
        readings = list(self._buffer)
        self._buffer.clear()
        return readings


def polls_of(stream: PollStream) -> Polls:
    """The way behind a stream, for the rest of the package."""
    return stream._polls


def merge_streams(streams: Iterable[PollStream]) -> PollStream:
    """One stream for the polls of several that were never entered, on any number of buses."""
    return PollStream(Polls(each for stream in streams for each in polls_of(stream).subscriptions))
