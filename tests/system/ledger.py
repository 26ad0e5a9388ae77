"""Holds what callers were told about their writes against what a device applied."""

import math
from collections.abc import Callable
from dataclasses import dataclass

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
    latest = {-1}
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
