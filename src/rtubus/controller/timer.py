"""The timer of a controller that has one."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from rtubus.controller.changes import ChangeReport
from rtubus.controller.parameters import read_held, require, shown
from rtubus.controller.programs import from_display, to_display
from rtubus.controller.protocol import Controller
from rtubus.controller.update import prepare
from rtubus.errors import ConfigError, InvalidValue, NotVerified

_FIELDS = ("status", "remaining", "function", "time_unit", "time1", "time2")
_UNDER_WAY = ("run", "hold")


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
        require(self._device, "timer", "timer.status")
        points = {key: self._device.profile.point(f"timer.{key}") for key in _FIELDS}
        held = await read_held(self._device, (point.name for point in points.values()))
        found: dict[str, Any] = {key: shown(point, held) for key, point in points.items()}
        found["time_unit"] = from_display(found["time_unit"])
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
        given = {
            "function": function,
            "time_unit": to_display(time_unit),
            "time1": time1,
            "time2": time2,
        }
        values = {f"timer.{key}": value for key, value in given.items() if value is not None}
        update = await prepare(self._device, values)
        changing = [change.point for change in update.preview().changes]
        if self._device.profile.point("timer.time_unit").name in changing and None in (
            time1,
            time2,
        ):
            raise InvalidValue(f"{name}: a new time unit changes what both times mean; give both")
        if changing and state.status in _UNDER_WAY and not force:
            raise ConfigError(
                f"{name}: the timer is under way ({state.status}), and nothing was written; "
                "reset it first, or use force"
            )
        return await update.run()

    async def run(self) -> TimerState:
        """Start the timer, or let it go on after a hold. One that is running is left so."""
        state = await self.read()
        if state.function == "nonE":
            raise ConfigError(f"{self._device.name}: the timer is not in use: its function is nonE")
        if state.status == "run":
            return state
        return await self._command("run", unless=("not_configured", "reset", "hold"))

    async def hold(self) -> TimerState:
        """Pause the timer."""
        if (status := (await self.read()).status) not in _UNDER_WAY:
            raise ConfigError(f"{self._device.name}: the timer is not under way ({status})")
        return await self._command("hold", unless=("run",))

    async def reset(self) -> TimerState:
        """Stop the timer, and go back to its start."""
        require(self._device, "timer", "timer.status")
        return await self._command("reset", unless=_UNDER_WAY)

    async def _command(self, command: str, unless: tuple[str, ...]) -> TimerState:
        await self._device.write("timer.status", command)
        if (state := await self.read()).status in unless:
            raise NotVerified(
                f"{self._device.name}: {command} was acknowledged, but the timer's status is "
                f"{state.status}"
            )
        return state
