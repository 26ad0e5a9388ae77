"""Polls that run at once when a point that another poll reads has changed."""

from collections import Counter
from collections.abc import Iterable, Mapping

from rtubus.profiles import Point, Quality, Reading
from rtubus.schedule.demands import Poll

_NO_NEWS = (Quality.ERROR, Quality.OFFLINE)
"""These are about the line, and say nothing of the point."""


class Followers:
    """The polls of one unit that follow points. Points go by their own names here."""

    def __init__(self) -> None:
        self._polled: Counter[str] = Counter()
        self._polls: dict[str, list[Poll]] = {}
        self._seen: dict[Poll, dict[str, object]] = {}

    def __bool__(self) -> bool:
        return bool(self._seen)

    def add(self, poll: Poll, polled: Iterable[str], followed: Iterable[str]) -> None:
        """Every poll of the unit is added, whether or not it follows anything."""
        self._polled.update(polled)
        for name in followed:
            self._polls.setdefault(name, []).append(poll)
            self._seen[poll] = {}

    def remove(self, poll: Poll, polled: Iterable[str], followed: Iterable[str]) -> None:
        self._polled.subtract(polled)
        self._seen.pop(poll, None)
        for name in followed:
            self._polls[name].remove(poll)

    def polls_of(self, name: str) -> int:
        """How many polls read the point."""
        return self._polled[name]

    def stirred_by(
        self, source: Poll, readings: list[Reading], points: Mapping[str, Point]
    ) -> list[Poll]:
        """The polls that are to run because of what `source` has read."""
        stirred: dict[Poll, None] = {}
        for reading in readings:
            point = points[reading.point]
            if reading.quality in _NO_NEWS:
                continue
            state = reading.value, reading.quality
            for poll in self._polls.get(point.name, ()):
                seen = self._seen[poll]
                if seen.get(point.name, state) != state and poll is not source:
                    stirred[poll] = None
                seen[point.name] = state
        return list(stirred)
