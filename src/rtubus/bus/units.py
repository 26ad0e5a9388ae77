"""The units of a bus: what each is declared to be, and what is known of it without the line."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from rtubus.bus.calls import Calls
from rtubus.bus.checks import seconds
from rtubus.bus.following import Followers
from rtubus.bus.needs import raw_read
from rtubus.bus.traits import traits_of
from rtubus.bus.tuning import Tuning
from rtubus.errors import ConfigError
from rtubus.profiles import Profile, Table
from rtubus.schedule.unit import Unit

_TABLES = {table.read_function: table for table in Table}


@dataclass(frozen=True, kw_only=True)
class DeviceSettings:
    """See `Bus.device`. None leaves a setting as it was, or else to the profile or the bus."""

    timeout: float | None = None
    silence: float | None = None
    unit_change_pause: float | None = None
    pause: float | None = None
    pause_after_write: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                seconds(name, value, least=0.001 if name == "timeout" else 0.0)


@dataclass(eq=False)
class Declaration:
    """What a unit is declared to be. Its `Device` objects work until it is `withdrawn`."""

    unit: Unit
    profile: Profile
    settings: DeviceSettings = field(default_factory=DeviceSettings)
    withdrawn: bool = False


class Units:
    """Keeps the declarations. `plant`, `survey` and `serve` reach it through `units_of`."""

    def __init__(self, calls: Calls) -> None:
        self._calls, self._runner = calls, calls.runner
        self._declared: dict[int, Declaration] = {}
        self.followers: defaultdict[Unit, Followers] = defaultdict(Followers)

    def unit(self, number: int) -> Unit:
        """The scheduler's record of a unit, which a trial keeps out of the statistics."""
        return self._runner.unit(number)

    def profile(self, number: int) -> Profile | None:
        declared = self._declared.get(number)
        return declared.profile if declared else None

    def reached_by(self, unit: Unit) -> list[tuple[Unit, Profile]]:
        """The declared devices that a write to `unit` may change."""
        units = self._runner.writes.reached_by(unit)
        return [(each, profile) for each in units if (profile := self.profile(each.number))]

    def declare(
        self, unit: Unit, profile: Profile, name: str | None, settings: DeviceSettings
    ) -> Declaration:
        declared = self._declared.setdefault(unit.number, Declaration(unit, profile))
        if declared.profile.name != profile.name:
            raise ConfigError(f"{unit.label} is already declared as {declared.profile.name}")
        given = {key: value for key, value in vars(settings).items() if value is not None}
        declared.profile = profile
        declared.settings = settings = DeviceSettings(**vars(declared.settings) | given)
        unit.trial = None
        self._fix_timeout(unit, settings.timeout)
        unit.declare(
            traits_of(profile),
            settings.silence or 0.0,
            settings.unit_change_pause or 0.0,
            profile.pause if settings.pause is None else settings.pause,
            (
                profile.pause_after_write
                if settings.pause_after_write is None
                else settings.pause_after_write
            ),
        )
        unit.name = name or unit.name
        return declared

    def reset(self, number: int, profile: Profile) -> None:
        """Let the unit be declared afresh as `profile`, from default settings. It keeps its
        statistics, and its `Device` objects unless they have another profile."""
        if (declared := self._declared.get(number)) is not None:
            declared.settings = DeviceSettings()
            if declared.profile is not profile:
                self._withdraw(number)

    def forget(self, number: int) -> None:
        """Undo a unit's declaration and drop it from the statistics. Stop its polls first."""
        if number in self._declared:
            self._withdraw(number)
        unit = self._runner.unit(number)
        self._fix_timeout(unit, None)
        self._runner.forget(unit)

    @contextmanager
    def trial(self, numbers: Iterable[int], timeout: float) -> Iterator[None]:
        """Within the block, those of the units that the bus does not know get one try with this
        timeout for each read. Their silence is no news, and they leave no trace."""
        strangers = [
            unit
            for unit in map(self._runner.unit, numbers)
            if unit.number not in self._declared and not unit.requests
        ]
        for unit in strangers:
            unit.trial = timeout
        try:
            yield
        finally:
            for unit in strangers:
                unit.trial = None
                if unit.number not in self._declared:
                    self.forget(unit.number)

    def retune(self, tuning: Tuning) -> None:
        """Change these settings of the open bus. Polls, calls and statistics go on."""
        self._calls.max_queued = tuning.max_queued
        self._runner.retune(tuning.applied_to(self._runner.settings))
        for unit in self._runner.units:
            declared = self._declared.get(unit.number)
            self._fix_timeout(unit, declared.settings.timeout if declared else None)

    def write_count(self, number: int) -> int:
        """Goes up with each write that may have reached the unit."""
        return self._runner.unit(number).version

    def cached(
        self, number: int, function: int, address: int, count: int, max_age: float
    ) -> Sequence[int] | None:
        """What `Bus.read` with `max_age` would give without the line, if anything."""
        runner, declared = self._runner, self._declared.get(number)
        unit = declared.unit if declared else runner.unit(number)
        read = raw_read(declared.profile if declared else None, _TABLES[function], address, count)
        if read.clears or self._calls.closed or unit.health.offline or runner.port_error:
            return None
        since = runner.now() - max_age
        values: tuple[int, ...] = ()
        for need in read.in_order:
            if (piece := unit.recall(function, need.spans[0], since)) is None:
                return None
            values += piece
        return values

    def _withdraw(self, number: int) -> None:
        declared = self._declared.pop(number)
        declared.withdrawn = True
        self._calls.queue_commit(declared.unit)  # while its traits still say how

    def _fix_timeout(self, unit: Unit, timeout: float | None) -> None:
        """None gives it back the bus's."""
        unit.health.fixed = timeout or self._runner.settings.timeout
