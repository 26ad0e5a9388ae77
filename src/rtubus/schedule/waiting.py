"""Work that may not go yet, and the budget of line time for units that have missed a reply."""

import math
from collections import defaultdict
from collections.abc import Callable

from rtubus.schedule.lanes import Heap
from rtubus.schedule.unit import Unit
from rtubus.schedule.work import Work

SHARE = 0.4
"""The share of the line's time that silence may take while other work waits."""
CREDIT = 0.25
"""How much time the budget saves up, so that one lost reply is tried again at once."""
MOST_DEBT = 2.0
MOST_DELAYS = 2
"""Work that has lost its turn so often goes first when it may, one for each unit."""
OLDEST_EVERY = 4
"""Of the turns of a unit that pauses, one in so many goes to its oldest work of any priority."""
FIRST_CONTACT = 0.2
"""After a unit's first request, retries wait so long for other first requests to follow."""
FIRST_SWEEP = 0.8
"""When several units fall silent at once, retries wait so long for the others to be read."""


class Waiting:
    """Holds work until a time (`delay`), until its unit is released (`park`) or rested (`rest`),
    or until the budget gives its doubtful unit a try (`bench`). Then `resume` gets it back."""

    def __init__(self, resume: Callable[[Work, bool], None]) -> None:
        """`resume` is also told whether the work is to go first, as it would starve otherwise."""
        self._resume = resume
        self._delayed: Heap[Work] = Heap()
        self._parked: defaultdict[Unit, Heap[Work]] = defaultdict(Heap)
        self._resting: Heap[Unit] = Heap()
        self.benched: dict[Unit, float] = {}  # with a key: the lowest has the next try
        self.granted: dict[Unit, float] = {}  # with the time that was charged for that try
        self.due = math.inf
        """No later than when `advance` has something to do."""
        self._solvent_at = self._outage_at = -math.inf

    def delay(self, work: Work, until: float) -> None:
        work.delays += 1
        self._delayed.push(until, work)
        self.due = min(self.due, until)

    def park(self, work: Work) -> None:
        self._parked[work.unit].push(work.order, work)

    def rest(self, work: Work, until: float) -> None:
        self.park(work)
        self._resting.push(until, work.unit)
        self.due = min(self.due, until)

    def bench(self, work: Work, now: float) -> None:
        """Units with few misses go first, as they are the likeliest to be alive."""
        self.park(work)
        self.benched.setdefault(work.unit, now + min(work.unit.health.misses, 4))
        self.due = min(self.due, self._solvent_at)

    def release(self, unit: Unit) -> None:
        self.benched.pop(unit, None)
        parked = self._parked.pop(unit, None)
        first = unit.pause > 0 and unit.requests % OLDEST_EVERY == 0
        while parked is not None and parked.first_key() < math.inf:
            self._resume(parked.pop(), first)
            first = False

    def release_all(self) -> None:
        while self._delayed.first_key() < math.inf:
            self._resume(self._delayed.pop(), False)
        for unit in list(self._parked):
            self.release(unit)

    def advance(self, now: float, cost_of: Callable[[Unit, float], float]) -> None:
        served: set[Unit] = set()
        while self._delayed.first_key() <= now:
            work = self._delayed.pop()
            if first := work.delays >= MOST_DELAYS and work.unit not in served:
                served.add(work.unit)
            self._resume(work, first)
        while self._resting.first_key() <= now:
            self.release(self._resting.pop())
        while now >= self._solvent_at and (unit := self.next_benched()) is not None:
            self.charge(cost := cost_of(unit, now), now)
            self.grant(unit, cost)
        budget = self._solvent_at if self.benched else math.inf
        self.due = min(self._delayed.first_key(), self._resting.first_key(), budget)

    # The budget

    def next_benched(self) -> Unit | None:
        return min(self.benched, key=self.benched.__getitem__, default=None)

    def grant(self, unit: Unit, charged: float) -> None:
        """Give a benched unit one try. In spare time it is free, and `charged` is infinite."""
        self.granted[unit] = charged
        self.release(unit)

    def charge(self, cost: float, at: float) -> None:
        owed = max(self._solvent_at, at - CREDIT) + cost / SHARE
        self._solvent_at = min(owed, max(self._solvent_at, at + max(MOST_DEBT, cost / SHARE)))

    def missed(self, unit: Unit, cost: float, at: float) -> None:
        """A try that began `at` held the line for nothing."""
        if (charged := self.granted.pop(unit, 0.0)) < math.inf:
            self.charge(cost - charged, at)
            self.due = min(self.due, self._solvent_at)

    def recovered(self, unit: Unit, *, by_retry: bool) -> None:
        """A doubtful unit has answered. If that was to a retry, trying again is worth its time on
        this line. A unit that only answers its probes would renew the budget without end."""
        self.granted.pop(unit, None)
        if by_retry:
            self._solvent_at = -math.inf
            if self.benched:
                self.due = -math.inf

    def outage(self, now: float) -> None:
        if now > self._outage_at + MOST_DEBT:
            self._outage_at = now
            self._solvent_at = max(self._solvent_at, now + FIRST_SWEEP)

    def first_contact(self, now: float) -> None:
        self._solvent_at = max(self._solvent_at, now + FIRST_CONTACT)
