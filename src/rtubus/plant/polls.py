"""The polls of one [[bus.device]], checked against its profile and against each other."""

from collections.abc import Callable
from typing import Any

from rtubus.errors import ConfigError
from rtubus.files import KeyPath, sound_part
from rtubus.plant.model import PlantPoll
from rtubus.plant.schema import PollEntry, given, tables_under
from rtubus.profiles import Profile
from rtubus.schedule.priority import as_priority

Problem = Callable[[KeyPath, str], None]


def read_polls(
    where: KeyPath, device: dict[str, Any], profile: Profile, problem: Problem
) -> tuple[PlantPoll, ...]:
    """`device` is the table at `where`. Each mistake goes to `problem`."""
    tables = tables_under(device, "poll")
    entries = [(sound_part(PollEntry, poll), given(poll, "points")) for poll in tables]
    if not given(device, "poll"):
        entries = [(PollEntry(where=(*where, "poll")), False)]
    polls, polled = [], []
    for entry, has_points in entries:
        if not has_points and not profile.default_poll:
            problem(
                entry.where,
                f"{profile.name} has no default_poll: name the points, or write poll = []",
            )
        points = entry.points or profile.default_poll
        polled.append(_readable(profile, points, (*entry.where, "points"), problem))
        poll = PlantPoll(
            points=tuple(dict.fromkeys(points)),
            every=entry.every,
            priority=as_priority(entry.priority),
            follow=tuple(dict.fromkeys(entry.follow)),
        )
        polls.append(poll)
    for (entry, _), own in zip(entries, polled, strict=True):
        at = (*entry.where, "follow")
        for name in _readable(profile, entry.follow, at, problem):
            if not any(name in others for others in polled if others is not own):
                problem(at, f"no other poll of this device reads {name!r}, so no change is seen")
    return tuple(polls)


def _readable(
    profile: Profile, names: tuple[str, ...], where: KeyPath, problem: Problem
) -> list[str]:
    """The points' own names, without those that cannot be read."""
    found = []
    for index, name in enumerate(names):
        try:
            point = profile.point(name)
        except ConfigError as error:
            problem((*where, index), str(error))
            continue
        if point.readable:
            found.append(point.name)
        else:
            problem((*where, index), f"{name!r} of {profile.name} can only be written")
    return found
