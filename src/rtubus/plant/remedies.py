"""What would make a bus fit. Nothing is suggested that its own forecast has not passed."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice

from rtubus.files.saving import literal
from rtubus.plant.forecast import (
    BusForecast,
    demands,
    forecast,
    frame_count,
    paused_share,
    plainly_fails,
)
from rtubus.plant.model import PlantBus, PlantDevice, PlantPoll
from rtubus.plant.units import format_units
from rtubus.schedule.priority import Priority

ROOM = 0.9
"""Longer periods aim at this load, which leaves time for writes and retries."""
USUAL_BAUDS = (1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200)
ROUND_PERIODS = (
    *(
        step * scale
        for scale in (0.001, 0.01, 0.1, 1)
        for step in (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
    ),
    *(10, 12, 15, 20, 25, 30, 40, 45, 60),
)
LONG_SILENCE = 0.02
FOLLOWING_PERIODS = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600)
MOST_LINES = 8
TRIES = 4


@dataclass(frozen=True)
class Suggestion:
    """`kind` is "pause", "baud", "priority", "follow", "periods" or "lines". `forecasts` are of
    the changed buses."""

    kind: str
    text: str
    forecasts: tuple[BusForecast, ...]

    @property
    def load(self) -> float:
        return max(each.load for each in self.forecasts)


def advise(bus: PlantBus) -> list[Suggestion]:
    """For a bus that does not fit: the mildest change of each kind that is enough by itself."""
    found = []
    for kind, changes in {
        "pause": _pausing(bus),
        "baud": _faster(bus),
        "priority": _one_priority(bus),
        "follow": _following(bus),
        "periods": _slower(bus),
        "lines": _divided(bus),
    }.items():
        for text, buses in changes:
            if not any(map(plainly_fails, buses)) and all(forecast(each).fits for each in buses):
                found.append(Suggestion(kind, text, tuple(map(forecast, buses))))
                break
    return found


Changes = Iterator[tuple[str, Sequence[PlantBus]]]


def _pausing(bus: PlantBus) -> Changes:
    """A `silence` holds up the whole line, where a `pause` rests one device."""

    def paused(device: PlantDevice) -> PlantDevice:
        options = dict(device.options)
        options["pause"] = max(options.pop("silence"), options.get("pause", device.profile.pause))
        return replace(device, options=options)

    if quiet := [d for d in bus.devices if d.options.get("silence", 0.0) >= LONG_SILENCE]:
        devices = tuple(paused(device) if device in quiet else device for device in bus.devices)
        text = (
            f"give {_units(quiet)} pause in place of silence, if others may use the line meanwhile"
        )
        yield text, [replace(bus, devices=devices)]


def _faster(bus: PlantBus) -> Changes:
    profiles = dict.fromkeys(device.profile for device in bus.devices)
    unsure = ", ".join(profile.name for profile in profiles if not profile.bauds)
    rates = sorted({baud for p in profiles for baud in p.bauds or USUAL_BAUDS if baud > bus.baud})
    parted = []
    for baud in rates:
        slow = [d for d in bus.devices if d.profile.bauds and baud not in d.profile.bauds]
        fast = replace(bus, baud=baud, devices=tuple(d for d in bus.devices if d not in slow))
        text = f"run it at {baud} baud" + (f" (if {unsure} can)" if unsure else "")
        if slow:
            text += f", with {_units(slow)} on another line at {bus.baud}"
            parted.append((text, [fast, replace(bus, devices=tuple(slow))]))
        else:
            yield text, [fast]
    yield from parted


def _one_priority(bus: PlantBus) -> Changes:
    """Among equals the nearest deadline goes first, so a burst cannot hold up a faster poll."""
    if len({poll.priority for poll in _polls(bus)}) > 1:
        level = _changed(bus, lambda poll: replace(poll, priority=Priority.NORMAL))
        yield "give all its polls one priority", [level]


def _following(bus: PlantBus) -> Changes:
    """The alarms keep their period, and the other points are read when one of them changes."""
    alarms = {(d.profile, p): _alarms_in(bus, d, p) for d in bus.devices for p in d.polls}
    if not (names := list(dict.fromkeys(name for found in alarms.values() for name in found))):
        return

    def split(period: float) -> PlantBus:
        def polls(device: PlantDevice) -> Iterator[PlantPoll]:
            for poll in device.polls:
                if not (followed := alarms[device.profile, poll]):
                    yield poll
                    continue
                rest = tuple(name for name in poll.points if name not in followed)
                yield replace(poll, points=followed)
                yield replace(poll, points=rest, every=max(period, poll.every), follow=followed)

        return replace(bus, devices=tuple(replace(d, polls=tuple(polls(d))) for d in bus.devices))

    roomy = (period for period in FOLLOWING_PERIODS if sum(demands(split(period))) <= ROOM)
    for period in islice(roomy, TRIES):
        text = (
            f"poll {' and '.join(names)} alone at the present period, and the other points every "
            f"{period:g} s with follow = {literal(names)}"
        )
        yield text, [split(period)]


def _alarms_in(bus: PlantBus, device: PlantDevice, poll: PlantPoll) -> tuple[str, ...]:
    """The poll's points that show alarms, if they take fewer frames than all of it."""
    profile = device.profile
    points = {name: profile.point(name) for name in poll.points if poll.every and not poll.follow}
    found = tuple(
        n for n, point in points.items() if (point.parent or point.name) in profile.alarms
    )
    saves = found and frame_count(bus, device, found) < frame_count(bus, device, poll.points)
    return found if saves else ()


def _slower(bus: PlantBus) -> Changes:
    """First the lowest priority alone, and then more of them."""
    paced = [poll for poll in _polls(bus) if poll.every]
    for highest in sorted({poll.priority for poll in paced}, reverse=True):
        chosen = {poll: None for poll in paced if poll.priority >= highest}
        kept = sum(demands(_stretched(bus, dict.fromkeys(chosen, 0.0))))
        if kept >= 0.9 * ROOM:
            continue
        factor = max((sum(demands(bus)) - kept) / (ROOM - kept), paused_share(bus) / ROOM, 1.1)
        for _ in range(TRIES):
            periods = {poll: round_up(poll.every * factor) for poll in chosen}
            yield _describe(periods, everything=not kept), [_stretched(bus, periods)]
            factor *= 1.5


def _stretched(bus: PlantBus, periods: dict[PlantPoll, float]) -> PlantBus:
    return _changed(bus, lambda poll: replace(poll, every=periods.get(poll, poll.every)))


def round_up(seconds: float) -> float:
    minutes = 60 * math.ceil(seconds / 60)
    return round(next((period for period in ROUND_PERIODS if period >= seconds), minutes), 6)


def _describe(periods: dict[PlantPoll, float], *, everything: bool) -> str:
    pairs = sorted({(poll.every, period) for poll, period in periods.items()})
    levels = sorted({poll.priority for poll in periods})
    which = "" if everything else " and ".join(p.name.lower() for p in levels) + " priority "
    changes = ", ".join(f"{before:g} s to {after:g} s" for before, after in pairs)
    return f"lengthen the {which}periods: {changes}"


def _divided(bus: PlantBus) -> Changes:
    """Neighbours in the file stay together, and each line gets about the same load."""
    shares = demands(bus)
    if not (total := sum(shares)):
        return
    least = max(2, math.ceil(total))
    middles = [end - share / 2 for end, share in zip(accumulate(shares), shares, strict=True)]
    for count in range(least, min(least + TRIES, MOST_LINES + 1, len(shares) + 1)):
        groups: dict[int, list[PlantDevice]] = {}
        for device, middle in zip(bus.devices, middles, strict=True):
            groups.setdefault(min(int(middle / total * count), count - 1), []).append(device)
        text = f"split it into {len(groups)} lines: {'; '.join(map(_units, groups.values()))}"
        yield text, [replace(bus, devices=tuple(group)) for group in groups.values()]


def _polls(bus: PlantBus) -> list[PlantPoll]:
    return [poll for device in bus.devices for poll in device.polls]


def _changed(bus: PlantBus, change: Callable[[PlantPoll], PlantPoll]) -> PlantBus:
    devices = (replace(device, polls=tuple(map(change, device.polls))) for device in bus.devices)
    return replace(bus, devices=tuple(devices))


def _units(devices: Sequence[PlantDevice]) -> str:
    return f"unit{'s' * (len(devices) > 1)} {format_units(device.unit for device in devices)}"
