"""What a bus will achieve, found by running the real scheduler on an ideal line."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from rtubus.bus.reading import select
from rtubus.plant.model import PlantBus, PlantDevice, PlantPoll
from rtubus.plant.trial import TICK, Kind, Trial
from rtubus.wire.driver import Link
from rtubus.wire.messages import Request
from rtubus.wire.ports import framing_of
from rtubus.wire.timing import Timing

LATE_WINDOW = 3.0
"""Longer than any `latency`, so that no reply counts as late."""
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
    `on_time` is false if any period passes with no reading.

    `after_change` is for a poll that follows points: the longest time from a change in one of them
    to the end of this poll's round, while no other device has a change.
    """

    poll: PlantPoll
    achieved: float | None
    on_time: bool
    after_change: float | None = None


@dataclass(frozen=True, kw_only=True)
class DeviceForecast:
    """`paused` is the share of the time that its frames and the `pause` after each would take.
    `far_pairs` are the points whose scale cannot share their frame, each with that scale."""

    device: PlantDevice
    latency: float
    frames: tuple[FrameForecast, ...]
    polls: tuple[PollForecast, ...]
    pause: float
    paused: float
    far_pairs: tuple[tuple[str, str], ...]


@dataclass(frozen=True, kw_only=True)
class BusForecast:
    """1.0 is a full line, and a `load` above it is what the polls ask for. Polls with no period
    fill whatever is left, so `periodic_load` leaves them out."""

    bus: PlantBus
    load: float
    periodic_load: float
    fits: bool
    devices: tuple[DeviceForecast, ...]


def forecast(bus: PlantBus) -> BusForecast:
    link, kinds = _link(bus), _kinds(bus)
    load, outcomes = _play(link, kinds)
    continuous = any(not poll.every for kind in kinds for poll in kind.polls)
    return BusForecast(
        bus=bus,
        load=max(load, 1.0) if continuous else load,
        periodic_load=load,
        fits=load <= 1
        and paused_share(bus) <= 1
        and all(poll.on_time for polls in outcomes for poll in polls),
        devices=tuple(
            _device(link, device, kind, polls)
            for device, kind, polls in zip(bus.devices, kinds, outcomes, strict=True)
        ),
    )


def demands(bus: PlantBus) -> list[float]:
    """The share of the line that each device's periods ask for. Far quicker than `forecast`."""
    return [_demand(_link(bus), kind) for kind in _kinds(bus)]


def paused_share(bus: PlantBus) -> float:
    """The highest `DeviceForecast.paused` on the bus. Far quicker than `forecast`."""
    return max((_paused(_link(bus), kind) for kind in _kinds(bus)), default=0.0)


def frame_count(bus: PlantBus, device: PlantDevice, points: Sequence[str]) -> int:
    """In how many frames the points are read."""
    return len(_round(_link(bus), Kind.of(device, _link(bus)), tuple(points)))


def plainly_fails(bus: PlantBus) -> bool:
    """Whether it asks for too much, or misses a period at the start. Quicker than `forecast`."""
    if sum(demands(bus)) > 1 or paused_share(bus) > 1:
        return True
    trial = Trial(_link(bus), _kinds(bus))
    line = trial.line
    while line.exchanges < EXCHANGES and not line.step():
        if line.exchanges % 16 == 0 and not trial.all_on_time:
            return True
    return False


def _link(bus: PlantBus) -> Link:
    timing = Timing(bus.baud, bus.parity, bus.stop_bits)
    return Link(timing, 0.0, LATE_WINDOW, False, framing_of(bus.port))


def _kinds(bus: PlantBus) -> tuple[Kind, ...]:
    link = _link(bus)
    return tuple(Kind.of(device, link) for device in bus.devices)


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


def _asked(link: Link, kind: Kind, seconds: float) -> Trial:
    return Trial(link, [kind], boundless=True).run(seconds)


@lru_cache(maxsize=4096)
def _frames(link: Link, kind: Kind) -> tuple[FrameForecast, ...]:
    rates: Counter[Request] = Counter()
    durations: dict[Request, float] = {}

    def note(polls: Sequence[PlantPoll], seconds: float) -> dict[Request, float]:
        # The slowest poll's first period is not typical: it may go again early, to share a frame.
        start = max((poll.every for poll in polls), default=0.0) - TICK / 2
        trial = _asked(link, kind._replace(polls=tuple(polls)), start)
        line = trial.line
        before = line.sent.copy()
        trial.run(start + seconds)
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


def _demand(link: Link, kind: Kind) -> float:
    return math.fsum(frame.duration * (frame.per_second or 0) for frame in _frames(link, kind))


def _paused(link: Link, kind: Kind) -> float:
    rate = math.fsum(frame.per_second or 0 for frame in _frames(link, kind))
    return _demand(link, kind) + rate * kind.pause if kind.pause else 0.0


def _round(link: Link, kind: Kind, points: tuple[str, ...]) -> tuple[FrameForecast, ...]:
    """The frames for these points alone. At a period of 1 s, `per_second` counts each."""
    return _frames(link, kind._replace(polls=(PlantPoll(points=points, every=1.0),)))


def _device(
    link: Link, device: PlantDevice, kind: Kind, polls: tuple[PollForecast, ...]
) -> DeviceForecast:
    pairs = (pair for poll in kind.polls for pair in select(kind.profile, poll.points).far_pairs)
    return DeviceForecast(
        device=device,
        latency=kind.latency,
        frames=_frames(link, kind),
        polls=tuple(_with_following(link, kind, poll, polls) for poll in polls),
        pause=kind.pause,
        paused=_paused(link, kind),
        far_pairs=tuple(dict.fromkeys(pairs)),
    )


def _with_following(
    link: Link, kind: Kind, follower: PollForecast, polls: Sequence[PollForecast]
) -> PollForecast:
    """A change that just misses a read waits for the next, and then for the follower's frames."""
    if not follower.poll.follow:
        return follower
    periods: dict[object, float] = {}
    for other in polls:
        for point in map(kind.profile.point, other.poll.points if other is not follower else ()):
            periods[point] = min(periods.get(point, math.inf), other.achieved or math.inf)
    wait = max(periods.get(kind.profile.point(name), math.inf) for name in follower.poll.follow)
    frames = _round(link, kind, follower.poll.points)
    takes = math.fsum((frame.duration + kind.pause) * (frame.per_second or 0) for frame in frames)
    return replace(follower, after_change=wait + takes if wait < math.inf else None)


# What the line makes of it


@lru_cache(maxsize=256)
def _play(
    link: Link, kinds: tuple[Kind, ...]
) -> tuple[float, tuple[tuple[PollForecast, ...], ...]]:
    """The periodic load, and how each device's polls fare."""
    load = math.fsum(_demand(link, kind) for kind in kinds)
    periods = [poll.every for kind in kinds for poll in kind.polls]
    trial = Trial(link, kinds)
    budget = max(EXCHANGES, VISITS * sum(len(_frames(link, kind)) for kind in kinds))
    too_much = load > 1 or any(_paused(link, kind) > 1 for kind in kinds)
    paced = bool(periods) and all(periods) and not too_much
    caught_up = paced and _play_until_idle(trial, PATIENCE * budget)
    if caught_up:
        # Polls that wait their turn share more frames than on a boundless line, or miss periods.
        seconds = trial.elapsed - TICK
        asked = sum(_asked(link, k, seconds).busy * n for k, n in Counter(kinds).items())
        load *= trial.busy / asked
    if periods and not (caught_up and trial.all_on_time):
        _play_overload(trial, budget, too_much=too_much or load > 1)
    return load, tuple(
        tuple(
            PollForecast(poll=each, achieved=trial.achieved(poll), on_time=trial.on_time(poll))
            for each, poll in zip(kind.polls, polls, strict=True)
        )
        for kind, polls in zip(kinds, trial.polls, strict=True)
    )


def _play_until_idle(trial: Trial, most: int) -> bool:
    """Play up to a moment when no poll waits. False if none comes.

    Hours need not be played: the start is the hardest part, since all polls are due at once.
    """
    line = trial.line
    while line.exchanges < most:
        if line.step() and line.exchanges >= EXCHANGES:
            return True
    return False


def _play_overload(trial: Trial, budget: int, *, too_much: bool) -> None:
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
