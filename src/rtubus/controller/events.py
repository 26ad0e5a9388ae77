"""The events that a device carries out by its clock."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from typing import Any

from rtubus.controller.changes import ChangeReport
from rtubus.controller.parameters import count
from rtubus.controller.parts import require
from rtubus.controller.protocol import Controller
from rtubus.controller.reading import read_steady
from rtubus.controller.update import prepare
from rtubus.errors import InvalidValue


@dataclass(frozen=True, kw_only=True)
class Event:
    """Something to do at a time of day. What the device does not have is read as None.

    type: "switch_on", "standby", "aux_on", "aux_off", "defrost", "eco" or "normal".
    day: "monday" to "sunday", "daily", "monday_to_friday", "monday_to_saturday", "weekend", or
        "off" for an event that is not in use.
    """

    type: str
    hour: int
    minute: int
    day: str


class Events:
    """A device's scheduled events, numbered from 1: `device.events`."""

    def __init__(self, device: Controller) -> None:
        self._device = device

    async def read(self) -> dict[int, Event]:
        """Read every event, those that are off included."""
        return await self._read(range(1, self._count() + 1))

    async def _read(self, numbers: Iterable[int]) -> dict[int, Event]:
        events = {number: self._names(number) for number in numbers}
        names = [name for event in events.values() for name in event.values()]
        readings = await read_steady(self._device, names, names)
        found: dict[str, Any] = {name: reading.value for name, reading in readings.items()}
        return {
            number: Event(**{key: found[name] for key, name in event.items()})
            for number, event in events.items()
        }

    async def write(self, number: int, event: Event) -> ChangeReport:
        """Write one event and read it back. If that fails midway, the event is left off."""
        names = self._names(number)
        values = {names[key]: value for key, value in asdict(event).items()}
        return await (await prepare(self._device, values)).run()

    async def disable(self, number: int) -> ChangeReport:
        """Switch one event off. It keeps its time and its type."""
        update = await prepare(self._device, {self._names(number)["day"]: "off"})
        return await update.run()

    def _count(self) -> int:
        require(self._device, "scheduled events")
        return count(self._device.profile, "event{}.day")

    def _names(self, number: int) -> dict[str, str]:
        last = self._count()
        if type(number) is not int or not 1 <= number <= last:
            raise InvalidValue(f"{self._device.name} has events 1 to {last}, and no {number!r}")
        return {field.name: f"event{number}.{field.name}" for field in fields(Event)}


async def read_event(device: Controller, number: int) -> Event:
    """One event alone, which takes far fewer frames than `Events.read`."""
    return (await Events(device)._read([number]))[number]
