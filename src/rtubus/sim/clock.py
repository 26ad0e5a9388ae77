"""A controller's calendar clock, which runs on the line's time."""

from calendar import monthrange
from datetime import datetime

from rtubus.sim.memory import Memory

FIELDS = ("year", "month", "day", "hour", "minute", "second")
CENTURY = 2000
START = datetime(2025, 1, 6, 12)
DAY = 86_400


class Clock:
    """The fields are kept apart, since a master sets them one by one through impossible dates."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._ticked: float | None = None
        self._fraction = 0.0
        self.set(START)

    def get(self) -> datetime:
        year, month, day, hour, minute, second = (self._field(name) for name in FIELDS)
        return datetime(CENTURY + year, month, day, hour, minute, second)

    def set(self, moment: datetime) -> None:
        for name in FIELDS:
            self._memory.put(f"clock.{name}", getattr(moment, name) % 100)
        self._memory.put("clock.weekday", moment.isoweekday())
        self.restart(None)
        self._fraction = moment.microsecond / 1e6

    def restart(self, now: float | None) -> None:
        """Begin a second at `now`, or else at the next request."""
        self._ticked, self._fraction = now, 0.0
        self.show()

    def advance(self, now: float) -> None:
        if self._ticked is None:
            self._ticked = now - self._fraction
        seconds = int(now - self._ticked)
        if seconds < 1:
            return
        self._ticked += seconds
        if not self._field("weekday"):  # Weekday 0 switches the clock off.
            return
        seconds += 3600 * self._field("hour") + 60 * self._field("minute") + self._field("second")
        days, seconds = divmod(seconds, DAY)
        self._put(hour=seconds // 3600, minute=seconds // 60 % 60, second=seconds % 60)
        for _ in range(days):
            self._next_day()
        self.show()

    def show(self) -> None:
        self._put(
            minute_second=100 * self._field("minute") + self._field("second"),
            weekday_hour=100 * self._field("weekday") + self._field("hour"),
        )

    def _next_day(self) -> None:
        year, month, day = (self._field(name) for name in FIELDS[:3])
        if 1 <= month <= 12 and day < monthrange(CENTURY + year, month)[1]:
            self._put(day=day + 1)
        else:
            self._put(year=(year + (month >= 12)) % 100, month=month % 12 + 1, day=1)
        self._put(weekday=self._field("weekday") % 7 + 1)

    def _field(self, name: str) -> int:
        return self._memory.get(f"clock.{name}")

    def _put(self, **fields: int) -> None:
        for name, raw in fields.items():
            self._memory.put(f"clock.{name}", raw)
