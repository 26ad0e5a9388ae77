"""What a bus will achieve, found by running the real scheduler on an ideal line."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

from rtubus.bus.reading import select
from rtubus.bus.traits import traits_of
from rtubus.plant.ideal_line import IdealLine
from rtubus.plant.model import PlantBus, PlantDevice, PlantPoll
from rtubus.profiles import Profile
from rtubus.schedule.demands import Poll
from rtubus.schedule.dispatch import BusSettings
from rtubus.schedule.scheduler import Scheduler
from rtubus.schedule.unit import ASSUMED_LATENCY
from rtubus.wire.driver import Link
from rtubus.wire.messages import Request
from rtubus.wire.timing import Timing

TIER = 100
"""Periods further apart than this are costed apart: sharing frames would save them under 1%."""
ROUNDS = 400
"""How many rounds of a tier's fastest poll are played if its pattern does not repeat sooner."""
EXCHANGES = 500
"""A line is played for at least so many exchanges."""
VISITS = 12
"""One that falls behind is played for so many for each of its frames, if that is more."""
PATIENCE = 4
"""One that starves some poll is played up to so many times longer."""
TICK = 1e-6


@dataclass(frozen=True, kw_only=True)
class FrameForecast:
    """One read of a device. `duration` has the latency and the silence in it. `per_second` is how
    often the polls ask for it, and None if as often as possible."""

    function: int
    address: int
    count: int
    duration: float
    per_second: float | None


@dataclass(frozen=True, kw_only=True)
class PollForecast:
    """`achieved` is the mean period, and None if it is too long to have been seen.
    `on_time` is false if any period passes with no reading."""

    poll: PlantPoll
    achieved: float | None
    on_time: bool


@dataclass(frozen=True, kw_only=True)
class DeviceForecast:
    device: PlantDevice
    latency: float
    frames: tuple[FrameForecast, ...]
    polls: tuple[PollForecast, ...]


@dataclass(frozen=True, kw_only=True)
class BusForecast:
    """1.0 is a full line, and a `load` above it is what the polls ask for. Polls with no period
    fill whatever is left, so `periodic_load` leaves them out."""

    bus: PlantBus
    load: float
    periodic_load: float
    fits: bool
    devices: tuple[DeviceForecast, ...]


class _Kind(NamedTuple):
    """All of a device that bears on a forecast. Alike devices, and alike lines, share theirs."""

    profile: Profile
    polls: tuple[PlantPoll, ...]
    latency: float
    silence: float
    unit_change_pause: float


def forecast(bus: PlantBus) -> BusForecast:
    timing, kinds = _timing(bus), tuple(map(_kind, bus.devices))
    load, outcomes = _play(timing, kinds)
    continuous = any(not poll.every for kind in kinds for poll in kind.polls)
    return BusForecast(
        bus=bus,
        load=max(load, 1.0) if continuous else load,
        periodic_load=load,
        fits=load <= 1 and all(poll.on_time for polls in outcomes for poll in polls),
        devices=tuple(
            DeviceForecast(
                device=device, latency=kind.latency, frames=_frames(timing, kind), polls=polls
            )
            for device, kind, polls in zip(bus.devices, kinds, outcomes, strict=True)
        ),
    )


def demands(bus: PlantBus) -> list[float]:
    """The share of the line that each device's periods ask for. Far quicker than `forecast`."""
    return [_demand(_timing(bus), _kind(device)) for device in bus.devices]


def plainly_fails(bus: PlantBus) -> bool:
    """Whether it asks for too much, or misses a period at the start. Quicker than `forecast`."""
    if sum(demands(bus)) > 1:
        return True
    trial = _Trial(_timing(bus), list(map(_kind, bus.devices)))
    line = trial.line
    while line.exchanges < EXCHANGES and not line.step():
        if line.exchanges % 16 == 0 and not trial.all_on_time:
            return True
    return False


def _timing(bus: PlantBus) -> Timing:
    return Timing(bus.baud, bus.parity, bus.stop_bits)


def _kind(device: PlantDevice) -> _Kind:
    latency = ASSUMED_LATENCY if device.latency is None else device.latency
    pauses = (device.options.get(key, 0.0) for key in ("silence", "unit_change_pause"))
    return _Kind(device.profile, device.polls, latency, *pauses)


class _Trial:
    """Some devices, polled from time 0. `rounds` has when each poll's rounds ended."""

    def __init__(self, timing: Timing, kinds: Sequence[_Kind], *, boundless: bool = False) -> None:
        scheduler = Scheduler(BusSettings("forecast", Link(timing, 0.0, 0.0, False)), 0.0)
        latencies = {number: kind.latency for number, kind in enumerate(kinds, 1)}
        self.line = IdealLine(scheduler, timing, latencies, boundless=boundless)
        self.polls: list[list[Poll]] = []
        self.rounds: dict[Poll, list[float]] = {}
        for number, kind in enumerate(kinds, 1):
            unit = scheduler.unit(number)
            unit.declare(traits_of(kind.profile), kind.silence, kind.unit_change_pause)
            unit.measured(kind.latency, is_read=True)
            self.polls.append([])
            for each in kind.polls:
                times: list[float] = []
                poll = Poll(
                    unit,
                    select(kind.profile, each.points).needs,
                    each.priority,
                    partial(self._note, times),
                    each.every,
                )
                self.polls[-1].append(poll)
                self.rounds[poll] = times
                scheduler.reads.submit(poll, 0.0)

    def _note(self, times: list[float], samples: object) -> None:
        times.append(self.line.now)

    @property
    def busy(self) -> float:
        return math.fsum(self.line.spent.values())

    @property
    def all_on_time(self) -> bool:
        return all(map(self.on_time, self.rounds))

    def on_time(self, poll: Poll) -> bool:
        return not poll.period or not (poll.missed or self.line.now > poll.due + poll.period + TICK)

    def achieved(self, poll: Poll) -> float | None:
        if poll.period and self.on_time(poll):
            return poll.period
        # At first all polls are due at once, which is not how it goes on.
        settled = [time for time in self.rounds[poll] if time > self.line.now / 4]
        times = settled if len(settled) > 2 else self.rounds[poll]
        if len(times) < 2:
            return None
        return max((times[-1] - times[0]) / (len(times) - 1), poll.period)


# What one device asks for


def _cycle(periods: Sequence[float]) -> float:
    """After how long the polls are all due together again."""
    ticks = math.lcm(*(max(round(period / TICK), 1) for period in periods))
    return ticks * TICK if ticks.bit_length() < 64 else math.inf


def _tiers(polls: Sequence[PlantPoll]) -> Iterator[tuple[PlantPoll, ...]]:
    rest = [poll for poll in polls if poll.every]
    while rest:
        slowest = TIER * min(poll.every for poll in rest)
        yield tuple(poll for poll in rest if poll.every <= slowest)
        rest = [poll for poll in rest if poll.every > slowest]


def _asked(timing: Timing, kind: _Kind, seconds: float) -> _Trial:
    trial = _Trial(timing, [kind], boundless=True)
    trial.line.run(seconds)
    return trial


@lru_cache(maxsize=4096)
def _frames(timing: Timing, kind: _Kind) -> tuple[FrameForecast, ...]:
    rates: Counter[Request] = Counter()
    durations: dict[Request, float] = {}

    def note(polls: Sequence[PlantPoll], seconds: float) -> dict[Request, float]:
        # The slowest poll's first period is not typical: it may go again early, to share a frame.
        start = max((poll.every for poll in polls), default=0.0) - TICK / 2
        line = _asked(timing, kind._replace(polls=tuple(polls)), start).line
        before = line.sent.copy()
        line.run(start + seconds)
        durations.update({each: line.spent[each] / count for each, count in line.sent.items()})
        return {each: count / seconds for each, count in (line.sent - before).items()}

    for tier in _tiers(kind.polls):
        periods = [poll.every for poll in tier]
        enough = max(periods) * round(ROUNDS * min(periods) / max(periods))
        rates.update(note(tier, min(max(_cycle(periods), max(periods)), enough)))
    unpaced = note([replace(poll, every=1.0) for poll in kind.polls if not poll.every], 1.0)
    frames = [*rates.items(), *((request, None) for request in unpaced)]
    return tuple(
        FrameForecast(
            function=request.function,
            address=request.address,
            count=request.quantity,
            duration=durations[request],
            per_second=rate,
        )
        for request, rate in sorted(frames, key=lambda frame: (frame[0].function, frame[0].address))
    )


def _demand(timing: Timing, kind: _Kind) -> float:
    return math.fsum(frame.duration * (frame.per_second or 0) for frame in _frames(timing, kind))


# What the line makes of it


@lru_cache(maxsize=256)
def _play(
    timing: Timing, kinds: tuple[_Kind, ...]
) -> tuple[float, tuple[tuple[PollForecast, ...], ...]]:
    """The periodic load, and how each device's polls fare."""
    load = math.fsum(_demand(timing, kind) for kind in kinds)
    periods = [poll.every for kind in kinds for poll in kind.polls]
    trial = _Trial(timing, kinds)
    budget = max(EXCHANGES, VISITS * sum(len(_frames(timing, kind)) for kind in kinds))
    paced = bool(periods) and all(periods) and load <= 1
    caught_up = paced and _play_until_idle(trial, PATIENCE * budget)
    if caught_up:
        # Polls that wait their turn share more frames than on a boundless line, or miss periods.
        seconds = trial.line.now - TICK
        asked = sum(_asked(timing, k, seconds).busy * n for k, n in Counter(kinds).items())
        load *= trial.busy / asked
    if periods and not (caught_up and trial.all_on_time):
        _play_overload(trial, budget, too_much=load > 1)
    return load, tuple(
        tuple(
            PollForecast(poll=each, achieved=trial.achieved(poll), on_time=trial.on_time(poll))
            for each, poll in zip(kind.polls, polls, strict=True)
        )
        for kind, polls in zip(kinds, trial.polls, strict=True)
    )


def _play_until_idle(trial: _Trial, most: int) -> bool:
    """Play up to a moment when no poll waits. False if none comes.

    Hours need not be played: the start is the hardest part, since all polls are due at once.
    """
    line = trial.line
    while line.exchanges < most:
        if line.step() and line.exchanges >= EXCHANGES:
            return True
    return False


def _play_overload(trial: _Trial, budget: int, *, too_much: bool) -> None:
    """Play on until each period can be told. With `too_much` asked, that includes the misses,
    which a slight overload takes long to bring to every poll that will have them."""
    line, late = trial.line, 0
    for turn in range(1, PATIENCE + 1):
        while line.exchanges < turn * budget:
            line.step()
        before, late = late, sum(not trial.on_time(poll) for poll in trial.rounds)
        settled = not too_much or late == len(trial.rounds) or late == before > 0
        if settled and all(trial.achieved(poll) is not None for poll in trial.rounds):
            return
