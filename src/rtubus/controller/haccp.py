"""The log of HACCP alarms."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from rtubus.controller.clock import moment
from rtubus.controller.parameters import count
from rtubus.controller.parts import require
from rtubus.controller.protocol import Controller
from rtubus.controller.reading import read_steady
from rtubus.errors import BadReply
from rtubus.profiles import Quality

_START = ("year", "month", "day", "hour", "minute")
_FIELDS = ("type", *_START, "duration_hours", "duration_minutes", "peak")


@dataclass(frozen=True, kw_only=True)
class HaccpRecord:
    """One recorded alarm. A field that the device left empty, or that makes no sense, is None.

    number: its place in the device's log, from 1.
    type: "H1", "L1", "H2" or "L2" for a temperature, "bo" for a power cut, "AL" for an input.
    start: by the device's clock.
    peak: the worst temperature. `peak_quality` says why there is none.
    """

    number: int
    type: str | None
    start: datetime | None
    duration: timedelta | None
    peak: float | None
    peak_quality: Quality


class Haccp:
    """A device's HACCP log: `device.haccp`."""

    def __init__(self, device: Controller) -> None:
        self._device = device

    async def read(self) -> list[HaccpRecord]:
        """Read the records that are not empty. If an alarm arrives meanwhile, it starts again."""
        require(self._device, "HACCP log")
        numbers = range(1, count(self._device.profile, "haccp{}.type") + 1)
        names = [f"haccp{number}.{key}" for number in numbers for key in _FIELDS]
        # The peak of an alarm that is going on moves all the time, and is one word.
        steady = [name for name in names if not name.endswith(".peak")]
        readings = await read_steady(self._device, names, steady)
        if refused := [name for name in steady if readings[name].raw is None]:
            raise BadReply(f"{self._device.name}: it refuses to give {refused[0]} of its HACCP log")
        records = []
        for number in numbers:
            found: dict[str, Any] = {key: readings[f"haccp{number}.{key}"].value for key in _FIELDS}
            if all(value is None for value in found.values()):
                continue
            hours, minutes = found["duration_hours"], found["duration_minutes"]
            known = hours is not None and minutes is not None
            records.append(
                HaccpRecord(
                    number=number,
                    type=None if found["type"] is None else str(found["type"]),
                    start=moment(*(found[key] for key in _START)),
                    duration=timedelta(hours=hours, minutes=minutes) if known else None,
                    peak=found["peak"],
                    peak_quality=readings[f"haccp{number}.peak"].quality,
                )
            )
        return records
