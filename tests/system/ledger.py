"""Holds what callers were told about their writes against what a device applied."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from tests.system.witness import Applied

RETRY_ON_THE_WIRE = 0.02


class Violation(AssertionError):
    """A broken promise. The message starts with its kind."""


@dataclass
class Entry:
    """One register of one call. It must be applied from `least` to `most` times."""

    what: str
    fits: Callable[[Applied], bool]
    most: float
    least: int = 0
    start: float = 0.0
    end: float = math.inf
    told: str = "nothing yet"
    cancelled: bool = False
    latest: object = None  # what it writes, if it may give way to a later write of the same

    def explains(self, applied):
        allowed = self.most > applied.repeated and self.start <= applied.time
        # A frame that was sent is tried again whole while any of its callers still waits.
        rides_along = self.cancelled and self.most > 1 and applied.shared
        # A late acknowledgement can end the call while its retry is still on the wire.
        end = self.end + (RETRY_ON_THE_WIRE if self.most > 1 and self.least else 0)
        return allowed and (applied.time <= end or rides_along) and self.fits(applied)

    def __str__(self):
        return f"{self.what}, {self.start:.4f} to {self.end:.4f} s, told {self.told}"


def check_writes(device, entries):
    """The device's writes must be the entries, in the order of their calls.

    Two calls may write the same value, so every entry that could be the latest one is followed.
    """
    entries, latest = _with_places_given_up(device, entries), {-1}
    for applied in device.applied:
        following = set()
        for index in latest:
            if index >= 0 and entries[index].most > 1 and entries[index].explains(applied):
                following.add(index)
            for later in range(index + 1, len(entries)):
                if entries[later].explains(applied):
                    following.add(later)
                if entries[later].least or entries[later].start > applied.time:
                    break
        if not following:
            near = "".join(f"\n  {entry}" for entry in entries[max(*latest, 0) :][:8])
            raise Violation(
                f"write out of order, repeated or unasked: {device} applied {applied}; "
                f"the calls from the last one that it applied:{near}"
            )
        latest = following
    for entry in entries[max(latest) + 1 :]:
        if entry.least:
            raise Violation(f"write lost: {device} never applied {entry}")


def _with_places_given_up(device, entries):
    """A `latest` write that gives way waits in the later one's place. That one is then tried for
    both callers, and if it is withdrawn or illegal, the first is written there after all."""
    places = [[replace(entry)] for entry in entries]
    for index, entry in enumerate(entries):
        if entry.latest is None:
            continue
        for later in range(index + 1, len(entries)):
            successor = places[later][0]
            if successor.start > entry.end or (successor.latest is None and successor.least):
                break  # nothing passes an ordinary write
            if successor.latest == entry.latest and not successor.least:
                if successor.cancelled and not entry.least:
                    successor.end = max(successor.end, entry.end)
                places[index][0].least = 0
                places[later].append(replace(entry, least=0))
        if (
            entry.least
            and not places[index][0].least
            and not any(map(entry.explains, device.applied))
        ):
            raise Violation(f"write lost: {device} never applied {entry}")
    return [entry for place in places for entry in place]
