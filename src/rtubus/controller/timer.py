"""The timer of a controller that has one."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from rtubus.controller.changes import ChangeReport
from rtubus.controller.commands import ON_HOLD, RUNNING, command
from rtubus.controller.parameters import is_unused, shown, time_unit_of, time_unit_setting
from rtubus.controller.parts import require
from rtubus.controller.protocol import Controller
from rtubus.controller.reading import read_raw_values
from rtubus.controller.update import prepare
from rtubus.errors import ConfigError, InvalidValue

UNDER_WAY = (*RUNNING, *ON_HOLD)
_FIELDS = ("status", "remaining", "function", "time_unit", "time1", "time2")


@dataclass(frozen=True, kw_only=True)
class TimerState:
    """`status` is "not_configured", "reset", "run", "hold" or "end". Times are text such as
    "01:30" while `time_unit` is "hh.mm" or "mm.ss", and seconds while it is "SSS.d"."""

    status: str
    remaining: str | float
    function: str
    time_unit: str
    time1: str | float
    time2: str | float


class Timer:
    """A device's timer: `device.timer`."""

    def __init__(self, device: Controller) -> None:
        self._device = device

    async def read(self) -> TimerState:
        """Read the timer's settings and how far it has come."""
        require(self._device, "timer")
        points = {key: self._device.profile.point(f"timer.{key}") for key in _FIELDS}
        raws = await read_raw_values(self._device, (point.name for point in points.values()))
        if raws[points["status"].name] is None:
            raise ConfigError(f"{self._device.name}: this controller has no timer")
        found: dict[str, Any] = {key: shown(point, raws) for key, point in points.items()}
        found["time_unit"] = time_unit_of(points["time1"], points["time_unit"], raws)
        return TimerState(**found)

    async def write(
        self,
        *,
        function: str | None = None,
        time_unit: str | None = None,
        time1: str | float | timedelta | None = None,
        time2: str | float | timedelta | None = None,
        force: bool = False,
    ) -> ChangeReport:
        """Change the settings that are given, and read them back. The timer is not started.

        A new `time_unit` needs both times with it. While the timer is under way this needs `force`.
        """
        state, name = await self.read(), self._device.name
        time_point, unit_point = map(self._device.profile.point, ("timer.time1", "timer.time_unit"))
        given = {
            "function": function,
            "time_unit": time_unit_setting(time_point, unit_point, time_unit),
            "time1": time1,
            "time2": time2,
        }
        values = {f"timer.{key}": value for key, value in given.items() if value is not None}
        update = await prepare(self._device, values)
        changing = [change.point for change in update.preview().changes]
        if unit_point.name in changing and None in (time1, time2):
            raise InvalidValue(f"{name}: a new time unit changes what both times mean; give both")
        if changing and state.status in UNDER_WAY and not force:
            raise ConfigError(
                f"{name}: the timer is under way ({state.status}), and nothing was written; "
                "reset it first, or use force"
            )
        return await update.run()

    async def run(self) -> TimerState:
        """Start the timer, or let it go on after a hold. One that is running is left so."""
        state = await self.read()
        function = await self._device.read("timer.function")
        if is_unused(self._device.profile.point("timer.function"), function.raw):
            raise ConfigError(
                f"{self._device.name}: the timer is not in use: its function is {function.value}"
            )
        return state if state.status in RUNNING else await self._command("run", state)

    async def hold(self) -> TimerState:
        """Pause the timer."""
        if (state := await self.read()).status not in UNDER_WAY:
            raise ConfigError(f"{self._device.name}: the timer is not under way ({state.status})")
        return await self._command("hold", state)

    async def reset(self) -> TimerState:
        """Stop the timer, and go back to its start."""
        return await self._command("reset", await self.read())

    async def _command(self, action: str, before: TimerState) -> TimerState:
        await command(self._device, "timer", action, before.status)
        return await self.read()
