"""Noticing that polls miss their periods, and saying why."""

import logging
import math

from rtubus.schedule.demands import Poll
from rtubus.schedule.meter import BUSY_LINE, Meter
from rtubus.schedule.unit import Unit
from rtubus.wire.timing import REST

log = logging.getLogger("rtubus")

CALM_AFTER = 30.0


class Overload:
    def __init__(self, name: str, meter: Meter) -> None:
        self._name, self._meter = name, meter
        self._missed_at: dict[int, float] = {}  # by lane
        self.active = False

    def last_miss(self, lane: int) -> float:
        """When a full line last made a poll of this lane miss a period."""
        return self._missed_at.get(lane, -math.inf)

    def round_ended(self, poll: Poll, missed: int, now: float) -> None:
        unit = poll.unit
        # At the start all polls are due at once, and a unit's own trouble is no fault of the line.
        if not missed or poll.rounds <= 1 or unit.retries != poll.retries:
            if self.active and now > max(self._missed_at.values()) + CALM_AFTER:
                self.active = False
                log.warning("%s keeps its periods again", self._name)
        elif self._meter.recent_load(now) > BUSY_LINE:
            self._missed_at[poll.lane] = now
            if not self.active:
                self.active = True
                log.warning(
                    "%s is overloaded: polls miss their periods, the lowest priority first; "
                    "`rtubus plan` shows what would fit",
                    self._name,
                )
        elif not unit.starved and (cause := _starved_by(unit)):
            unit.starved = True
            log.warning("%s: a poll misses its period of %g s: %s", unit.label, poll.period, cause)


def _starved_by(unit: Unit) -> str | None:
    if unit.gap > REST:
        return (
            f"the line is seldom quiet for its `silence` of {unit.gap:g} s. If the device only "
            "needs a rest between its own requests, give it a `pause` instead"
        )
    return f"its `pause` of {unit.pause:g} s leaves too few turns" if unit.pause else None
