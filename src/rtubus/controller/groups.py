"""Parameters that make sense only together: each program, each event, and the timer."""

import re
from dataclasses import dataclass
from functools import lru_cache

from rtubus.controller.parameters import stored_points
from rtubus.profiles import Profile

_MEMBER = re.compile(r"(?:(program|event)(\d+)|timer)\.\w+")


@dataclass(frozen=True)
class Group:
    """`kind` is "program", "event" or "timer", and `members` are points' own names.

    A device carries an event out unasked, so an event has a `switch`: the member that is set to
    "off" while the others change.
    """

    kind: str
    title: str
    members: tuple[str, ...]
    switch: str | None


@lru_cache(maxsize=64)
def groups_of(profile: Profile) -> tuple[Group, ...]:
    """Found by the names of their points, such as program2.soak1, event3.day, timer.time1."""
    members: dict[tuple[str, str | None], dict[str, None]] = {}
    for point in stored_points(profile):
        for name in (point.name, *point.other_names):
            if match := _MEMBER.fullmatch(name):
                members.setdefault((match[1] or "timer", match[2]), {})[point.name] = None
    return tuple(
        Group(
            kind,
            f"{kind} {number}" if number else f"the {kind}",
            tuple(names),
            _switch(profile, f"{kind}{number}.day") if kind == "event" else None,
        )
        for (kind, number), names in members.items()
    )


def _switch(profile: Profile, name: str) -> str | None:
    point = profile.point(name) if name in profile else None
    return point.name if point and point.stored and "off" in point.enum.values() else None
