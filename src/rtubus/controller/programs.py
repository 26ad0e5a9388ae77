"""Ramp/soak programs."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from datetime import timedelta
from typing import Any

from rtubus.controller.changes import ChangeReport
from rtubus.controller.commands import AT_REST, RUNNING, command
from rtubus.controller.parameters import count, is_unused, shown, time_unit_of, time_unit_setting
from rtubus.controller.parts import require
from rtubus.controller.protocol import Controller
from rtubus.controller.reading import read_raw_values
from rtubus.controller.update import prepare
from rtubus.errors import BadReply, ConfigError, InvalidValue
from rtubus.profiles import Point

PAGE = "program.page"
_SETTINGS = ("time_unit", "start", "end", "end_time", "repeats", "continues")
_MEANT_ANYWAY = {("continues", "no"), ("continues", "false"), ("repeats", "1")}
"""What a program does where it lacks the setting, so that such a one can be copied there."""


@dataclass(frozen=True, kw_only=True)
class Segment:
    """A ramp to `setpoint`, and then a soak.

    soak: "01:30" in the program's time unit. A timedelta is rounded to that unit.
    gradient: the ramp, in units a minute; "inf" steps at once.
    band: the deviation beyond which the soak's clock waits, or "off".
    events: the event outputs, as the four digits on the display.
    """

    setpoint: float
    soak: str | timedelta
    gradient: float | str = "inf"
    band: int | str = "off"
    events: str = "00.00"


@dataclass(frozen=True, kw_only=True)
class Program:
    """The segments up to a program's end, and its settings. Writing leaves a None as it is.

    time_unit: of the soaks, "hh.mm" or "mm.ss".
    start, end, end_time, repeats, continues: the values of the points `program1.start` and so on.
    number, page: where it was read from. Writing and comparing ignore them.
    """

    segments: Sequence[Segment]
    time_unit: str
    start: str | None = None
    end: str | None = None
    end_time: str | None = None
    repeats: int | str | None = None
    continues: str | bool | None = None
    number: int | None = field(default=None, compare=False)
    page: int | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "segments", tuple(self.segments))


@dataclass(frozen=True, kw_only=True)
class ProgramState:
    """`status` is "not_configured", "reset", "run", "hold", "wait", "end", "hold_wait" or
    "continue". `number` is the active program, and `page` its page where there are pages. `step`
    counts each segment's ramp and then its soak from 1, and is 0 at rest."""

    status: str
    number: int
    page: int | None
    step: int | None

    @property
    def under_way(self) -> bool:
        """Whether a program has started and has neither ended nor been reset."""
        return self.status not in AT_REST


class Programs:
    """A device's programs: `device.programs`. Where the device has pages of programs, this works
    on the current page and never turns it. Without a `number`, the active program is meant."""

    def __init__(self, device: Controller) -> None:
        self._device, self._profile = device, device.profile

    async def state(self) -> ProgramState:
        """Read which program is active and how far it has come."""
        require(self._device, "programs")
        names = ["program.status", "program.number", PAGE, "program.step"]
        readings = await self._device.read_many(n for n in names if n in self._profile)
        found: dict[str, Any] = {name: reading.value for name, reading in readings.items()}
        status, number = found.get("program.status"), found.get("program.number", 1)
        if readings.get("program.status") and readings["program.status"].raw is None:
            raise ConfigError(f"{self._device.name}: this controller has no programs")
        if status is None or number is None:
            raise BadReply(f"{self._device.name}: it does not tell the state of its programs")
        return ProgramState(
            status=str(status), number=number, page=found.get(PAGE), step=found.get("program.step")
        )

    async def read(self, number: int | None = None) -> Program:
        """Read a program."""
        state = await self.state()
        number = self._number(number, state)
        settings = {key: f"program{number}.{key}" for key in _SETTINGS}
        settings = {key: name for key, name in settings.items() if name in self._profile}
        segments = self._segments(number)
        raws = await read_raw_values(
            self._device, [name for names in (settings, *segments) for name in names.values()]
        )

        def values(names: Mapping[str, str]) -> dict[str, Any]:
            return {key: shown(self._profile.point(name), raws) for key, name in names.items()}

        if (await self.state()).page != state.page:
            raise BadReply(f"{self._device.name}: the page was turned during the read; try again")
        used = []
        for segment in map(values, segments):
            if segment["setpoint"] == "end":
                break
            used.append(Segment(**segment))
        found = values(settings)
        found["time_unit"] = time_unit_of(*self._time_points(number), raws)
        return Program(segments=used, number=number, page=state.page, **found)

    async def write(
        self,
        program: Program,
        number: int | None = None,
        *,
        dry_run: bool = False,
        force: bool = False,
    ) -> ChangeReport:
        """Check the whole program, write what differs and read it back. It is not started.

        While any program is under way this needs `force`. Raises `Incomplete` if it fails midway.
        """
        state = await self.state()
        number = self._number(number, state)
        name, room = self._device.name, self._segments(number)
        if len(program.segments) > len(room):
            raise InvalidValue(
                f"{name}: a program has at most {len(room)} segments, not {len(program.segments)}"
            )
        values: dict[str, object] = {}
        for key in _SETTINGS:
            point, value = f"program{number}.{key}", getattr(program, key)
            if value is None and key != "time_unit":
                continue
            if key == "time_unit":
                values[point] = time_unit_setting(*self._time_points(number), value)
            elif point in self._profile:
                values[point] = value
            elif (key, str(value).casefold()) not in _MEANT_ANYWAY:
                raise InvalidValue(f"{name}: program {number} has no {key!r} setting")
        for names, segment in zip(room, program.segments, strict=False):
            values |= {names[key]: value for key, value in asdict(segment).items()}
        if len(program.segments) < len(room):
            values[room[len(program.segments)]["setpoint"]] = "end"
        notes = [] if state.page is None else [f"Program {number} on page {state.page}."]
        old = await self.read(number)
        kept = {key: getattr(old, key) for key in _SETTINGS if getattr(program, key) is None}
        if listed := [f"{key} is {value}" for key, value in kept.items() if value is not None]:
            notes.append(f"Left as the device has them: {', '.join(listed)}.")
        update = await prepare(self._device, values, *notes)
        if dry_run:
            return update.preview()
        if state.under_way and not force and update.preview().changes:
            raise ConfigError(
                f"{name}: program {state.number} is under way ({state.status}), and nothing was "
                "written; reset it first, or use force"
            )
        return await update.run()

    async def run(self, number: int | None = None) -> ProgramState:
        """Start a program, or let one that is on hold go on. One that is running is left so."""
        state = await self.state()
        name, number = self._device.name, self._number(number, state)
        if number != state.number and state.under_way:
            raise ConfigError(f"{name}: program {state.number} is under way; reset it first")
        if state.status in RUNNING:
            return state
        start = await self._device.read(f"program{number}.start")
        if is_unused(self._profile.point(start.point), start.raw):
            raise ConfigError(
                f"{name}: program {number} is not in use: its start is {start.value!r}"
            )
        if number != state.number:
            await self._device.write("program.number", number, verify=True)
        return await self._command("run", state)

    async def hold(self) -> ProgramState:
        """Pause the program that is under way."""
        if not (state := await self.state()).under_way:
            raise ConfigError(f"{self._device.name}: no program is under way ({state.status})")
        return await self._command("hold", state)

    async def reset(self) -> ProgramState:
        """Stop the program, and go back to its start."""
        return await self._command("reset", await self.state())

    async def _command(self, action: str, before: ProgramState) -> ProgramState:
        await command(self._device, "program", action, before.status)
        return await self.state()

    def _time_points(self, number: int) -> tuple[Point, Point]:
        """A soak time of the program, and the point that sets its unit."""
        point = self._profile.point
        return point(f"program{number}.soak1"), point(f"program{number}.time_unit")

    def _number(self, number: int | None, state: ProgramState) -> int:
        number = state.number if number is None else number
        last = count(self._profile, "program{}.setpoint1")
        if type(number) is not int or not 1 <= number <= last:
            have = f"programs 1 to {last}" if last > 1 else "only program 1"
            raise InvalidValue(f"{self._device.name} has {have}, and no {number!r}")
        return number

    def _segments(self, number: int) -> list[dict[str, str]]:
        """For each segment, the point behind each of its fields."""
        return [
            {key.name: f"program{number}.{key.name}{index + 1}" for key in fields(Segment)}
            for index in range(count(self._profile, f"program{number}.setpoint{{}}"))
        ]
