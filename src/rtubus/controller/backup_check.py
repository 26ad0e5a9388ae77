"""Checking a backup against a profile, before any device is asked."""

from collections.abc import Iterator, Mapping

from rtubus.controller.backup import Backup, notes_of
from rtubus.controller.parameters import RawValues, resolve, stored_points, value_of
from rtubus.errors import ConfigError
from rtubus.profiles import Kind, Point, Profile, Raw, Value
from rtubus.spelling import plain_minus


class Checked:
    """A backup that fits a profile, by each point's own name. Raises `ConfigError` with every
    mistake. `others` are the points in it that are not parameters, such as commands."""

    def __init__(self, backup: Backup, profile: Profile) -> None:
        self._profile = profile
        self._notes = notes_of(backup)
        self.source = self._notes.path or "the backup"
        if backup.profile.strip().casefold() != profile.name.casefold():
            raise ConfigError(
                f"{self.source} is for the profile {backup.profile}, and the device is declared "
                f"as {profile.name}"
            )
        self.values: dict[str, Value] = {}
        self.raw: dict[str, Raw] = {}
        self.unavailable: list[str] = []
        self.others: dict[str, Value | None] = {}
        self._places: dict[str, str] = {}
        problems = [*self._sort(backup), *self._resolve({})[1]]
        # A copy that broke off in "SP = 180.5" is still TOML, and says 18.
        partial = any(point.name not in self for point in stored_points(profile))
        if partial and backup.taken and self._notes.ends_in_a_number:
            problems.append(
                f"{self.source} seems to be cut off in its last value; "
                "if that value is right, end its line"
            )
        if not problems and not self.values and not self.raw:
            problems.append(f"{self.source} holds no parameters")
        if problems:
            raise ConfigError(problems)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def wanted(self, present: RawValues, *, strict: bool = True) -> dict[str, Raw]:
        """The raw values meant for a device with the values `present`, which supply the scales
        and limits that the backup lacks. A value that does not suit it raises if `strict`, and is
        else left out."""
        raws, problems = self._resolve(present)
        if problems and strict:
            raise ConfigError(problems)
        return raws

    def _sort(self, backup: Backup) -> Iterator[str]:
        """Put each of the backup's entries in its attribute, and yield the mistakes."""
        stored = set(stored_points(self._profile))
        sections = {"values": backup.parameters, "raw": backup.raw, "absent": backup.unavailable}
        for section, names in sections.items():
            for name in names:
                place = self._notes.places.get(name, self.source)
                try:
                    point = self._profile.point(name)
                except ConfigError as error:
                    yield f"{place}: {error}"
                    continue
                if point.name in self._places:
                    yield f"{place}: {point.name} is given twice, in different spellings"
                self._places[point.name] = place
                if point not in stored:
                    self.others[point.name] = backup.parameters.get(name)
                elif section == "values":
                    self.values[point.name] = backup.parameters[name]
                elif section == "absent":
                    self.unavailable.append(point.name)
                elif _fits(point, backup.raw[name]):
                    self.raw[point.name] = backup.raw[name]
                else:
                    yield f"{place}: {backup.raw[name]!r} is not what {name}'s registers can hold"
        for point in map(self._profile.point, self.raw):
            scale = point.selector
            if scale and self._profile.point(scale) in stored and scale not in self:
                yield f"{self._places[point.name]}: a raw {point.name} needs {scale} with it"

    def _resolve(self, present: RawValues) -> tuple[dict[str, Raw], list[str]]:
        base = {**present, **dict.fromkeys(self.unavailable), **self.raw}
        raws, problems = resolve(self._profile, self.values, base)
        for name in list(raws):
            point, given = self._profile.point(name), self.values[name]
            nearest = value_of(point, raws[name], base | raws)
            if _was_rounded(point, given, nearest):
                problems[name] = f"{name} cannot hold {given} exactly; the nearest is {nearest}"
                del raws[name]
        return raws | self.raw, self._located(problems)

    def _located(self, problems: Mapping[str, str]) -> list[str]:
        return [f"{at}: {problems[name]}" for name, at in self._places.items() if name in problems]


def _fits(point: Point, raw: object) -> bool:
    if point.type.is_integer:
        low, high = point.type.limits
        return type(raw) is int and low <= raw <= high
    words = raw if isinstance(raw, tuple) else ()
    return len(words) == point.width and all(type(w) is int and 0 <= w <= 0xFFFF for w in words)


def _was_rounded(point: Point, given: Value, nearest: Value | None) -> bool:
    if point.kind is not Kind.NUMBER or not point.type.is_integer:
        return False
    try:
        return isinstance(nearest, int | float) and float(plain_minus(str(given))) != nearest
    except (TypeError, ValueError):
        return False
