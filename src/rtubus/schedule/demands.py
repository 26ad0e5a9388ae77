"""What callers ask to have read: once, or again and again."""

import math
from collections import deque
from collections.abc import Callable

from rtubus.errors import Refused
from rtubus.schedule.holes import Ignored
from rtubus.schedule.lanes import CALL, CONTINUOUS, PERIODIC, lane_of, next_number
from rtubus.schedule.planner import Need
from rtubus.schedule.priority import Priority
from rtubus.schedule.statistics import PollStatistics
from rtubus.schedule.unit import Samples, Unit
from rtubus.schedule.work import Work

NEARLY_DUE = 0.1
"""The share of its period by which a poll may go early to share a frame, up to `MOST_EARLY`."""
MOST_EARLY = 0.5
PROMPT_PERIOD = 0.5
"""Polls faster than this cannot spare the time for which the core gathers good replies."""
SHORTEST_PERIOD = 0.001
"""No exchange is this quick, so a shorter period only asks for no pause."""
REFUSED_PAUSE = 1.0
"""After a round that the device refused. It may have needed no frame, and must not spin."""


class Demand:
    """A read of some needs from one unit. `deliver` gets a sample or an error for each."""

    def __init__(
        self,
        unit: Unit,
        needs: frozenset[Need],
        priority: Priority,
        deliver: Callable[[Samples], None],
    ) -> None:
        self.unit, self.needs, self.priority, self.deliver = unit, needs, priority, deliver
        self.lane = lane_of(priority, CALL)
        self.prompt = True
        self.joins = False
        """Whether a frame that is already under way will do."""
        self.cancelled = False
        self.samples: Samples = {}
        self.pieces: list[Work] = []


class Poll(Demand):
    """A demand that repeats every `period` on a fixed grid, or as fast as it can if that is 0."""

    def __init__(
        self,
        unit: Unit,
        needs: frozenset[Need],
        priority: Priority,
        deliver: Callable[[Samples], None],
        period: float,
        points: tuple[str, ...] = (),
    ) -> None:
        super().__init__(unit, needs, priority, deliver)
        period = period if period >= SHORTEST_PERIOD else 0.0
        self.period, self.points = period, points
        self.lane = lane_of(priority, PERIODIC if period else CONTINUOUS)
        self.prompt = priority is Priority.URGENT or 0 < period < PROMPT_PERIOD
        self.ticket, self.order = 0, next_number()
        self.due = self.sent = 0.0
        self.key = math.inf
        self.again = False  # another round is to follow this one at once
        self.rounds = self.missed = 0
        self.retries = 0  # the unit's count when this round began
        self.recent: deque[float] = deque(maxlen=33)

    def is_nearly_due(self, now: float) -> bool:
        return 0 < self.due - now <= min(NEARLY_DUE * self.period, MOST_EARLY)

    def end_round(self, now: float) -> int:
        """Set when the next round is due, and return how many periods this one missed."""
        served = self.sent > -math.inf
        if served:
            self.rounds += 1
            self.recent.append(self.sent)
        if not self.period:
            if served:
                self.due = self.sent
            elif all(isinstance(error, Refused | Ignored) for error in self.samples.values()):
                self.due = now + REFUSED_PAUSE
            else:
                self.due = now
            return 0
        # The next slot of the grid: periods do not drift, and missed ones are not caught up.
        passed = max(math.floor(((self.sent if served else now) - self.due) / self.period), 0)
        self.due += (passed + 1) * self.period
        missed = passed if served else 0
        self.missed += missed
        return missed

    def statistics(self) -> PollStatistics:
        gaps = len(self.recent) - 1
        return PollStatistics(
            points=self.points,
            priority=self.priority,
            asked=self.period,
            achieved=(self.recent[-1] - self.recent[0]) / gaps if gaps > 0 else None,
            rounds=self.rounds,
            missed=self.missed,
        )
