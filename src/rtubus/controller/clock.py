"""The calendar clock, which ticks on between the frames that read or set it."""

import logging
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Any

import anyio

from rtubus.controller.parts import require
from rtubus.controller.protocol import Controller
from rtubus.controller.reading import read_steady
from rtubus.errors import BadReply, ConfigError, Error, InvalidValue, NotVerified, OutcomeUnknown

log = logging.getLogger("rtubus")

CENTURY = 2000
SET_TRIES = 3
LATEST_START = 57
"""Setting begins no later in a minute than this second, so as to end in the same minute."""
TOLERANCE = timedelta(seconds=2)

_SECOND = "clock.second"
_SLOWER = [f"clock.{key}" for key in ("year", "month", "day", "weekday", "hour", "minute")]


def moment(year: Any, *rest: Any) -> datetime | None:
    """The time in a device's registers, from its year of the century on. None if it is no time."""
    try:
        return datetime(CENTURY + year, *rest) if 0 <= year <= 99 else None
    except (TypeError, ValueError):
        return None


class Clock:
    """A device's clock: `device.clock`. It keeps local time, and knows of no time zone."""

    def __init__(self, device: Controller) -> None:
        self._device = device

    async def read(self) -> datetime:
        """Read the time. A weekday that does not fit the date is logged, as events follow it."""
        require(self._device, "clock")
        time, weekday = await self._read()
        if time is None:
            raise BadReply(f"{self._device.name}: its clock has no valid date and time; set it")
        if weekday != time.isoweekday():
            state = "is disabled" if weekday == 0 else f"has weekday {weekday} on a {time:%A}"
            log.warning("%s: the clock %s; setting it mends that", self._device.name, state)
        return time

    async def set(self, time: datetime | None = None) -> datetime:
        """Set the clock and its weekday to `time` as of this call, or to this computer's local
        time, and return what it then reads. An aware `time` is taken as it reads in its zone."""
        require(self._device, "clock")
        if time is not None and not isinstance(time, datetime):
            raise InvalidValue(f"{self._device.name}: the clock takes a datetime, not {time!r}")
        start, started = (time or datetime.now()).replace(tzinfo=None), anyio.current_time()
        self._words(start)

        def now() -> datetime:
            return start + timedelta(seconds=anyio.current_time() - started)

        await self._read()  # so that a device which is not there is not reported as half set
        async with self._device.batch():
            for _ in range(SET_TRIES):
                try:
                    await self._write(now)
                    earliest = now()
                    found, weekday = await self._read()
                except Error as error:
                    raise OutcomeUnknown(
                        f"{error}. The clock may be wrong: set it again"
                    ) from error
                on_time = found and earliest - TOLERANCE <= found <= now() + TOLERANCE
                if found and on_time and weekday == found.isoweekday():
                    return found
        raise NotVerified(
            f"{self._device.name}: the clock was set to {now():%Y-%m-%d %H:%M:%S}, "
            f"but reads {found or 'no valid time'} with weekday {weekday}"
        )

    async def _read(self) -> tuple[datetime | None, object]:
        readings = await read_steady(self._device, [*_SLOWER, _SECOND], _SLOWER)
        year, month, day, weekday, *time = (readings[name].raw for name in (*_SLOWER, _SECOND))
        return moment(year, month, day, *time), weekday

    async def _write(self, now: Callable[[], datetime]) -> None:
        if (second := now().second) >= LATEST_START:
            await anyio.sleep(60 - second)
        # Starting from second 0 keeps the minute from turning between the writes that follow.
        await self._device.write(_SECOND, 0)
        for name, word in self._words(now()).items():
            await self._device.write(name, word)
        await self._device.write(_SECOND, now().second)

    def _words(self, time: datetime) -> Mapping[str, int]:
        """The registers that each take a whole date or time, so that no 31 February lies between
        two writes."""
        values = (
            time.year - CENTURY,
            time.month,
            time.day,
            time.isoweekday(),
            time.hour,
            time.minute,
        )
        left = dict(zip(_SLOWER, values, strict=True))
        words = {}
        for point in self._device.profile.points.values():
            if point.packs and all(field.point in left for field in point.packs):
                for field in point.packs:
                    if not field.minimum <= left[field.point] <= field.maximum:
                        first, last = CENTURY + field.minimum, CENTURY + field.maximum
                        raise InvalidValue(
                            f"{self._device.name}: the clock takes years from {first} to {last}, "
                            f"not {time.year}"
                        )
                words[point.name] = sum(left.pop(f.point) << f.shift for f in point.packs)
        if left:
            raise ConfigError(f"{self._device.name}: no register packs {', '.join(left)}")
        return words
