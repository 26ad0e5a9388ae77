"""A profile: the points and the limits of one kind of device."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from rtubus.errors import ConfigError
from rtubus.profiles.point import Point
from rtubus.profiles.values import Table
from rtubus.spelling import either, loose, suggest


class Certainty(StrEnum):
    """How far an identification can be trusted."""

    CERTAIN = "certain"
    PROBABLE = "probable"
    POSSIBLE = "possible"


@dataclass(frozen=True, slots=True)
class Model:
    """What an identification code or a signature stands for. `note` says why it is not certain."""

    name: str
    certainty: Certainty = Certainty.CERTAIN
    note: str = ""
    supported: bool = True
    """False for a relative that can be recognised, and whose registers differ from the profile."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Identification:
    """How to recognise a device by reads alone. Every string here names a point."""

    code: str | None = None
    """The point whose raw value is looked up in `models`."""
    models: Mapping[int, Model] = field(default_factory=dict)
    signature: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    """For a device without a code: points, each with the lowest and highest raw value it shows."""
    signature_model: Model | None = None
    """What a device is when it fits the whole signature."""
    model_code: str | None = None
    """The order code, as text."""
    model_name: str | None = None
    """The device's own name, as text."""
    by_prefix: Mapping[str, Model] = field(default_factory=dict)
    """What a device is when its name or its order code starts with one of these."""
    firmware: tuple[str, ...] = ()
    """The parts of the firmware revision, in the order in which to show them."""
    serial: tuple[str, ...] = ()
    """The parts of the serial number, most significant first."""

    def named(self, text: str) -> Model | None:
        """Return the model with the longest prefix that starts `text`, in any letter case."""
        fits = [p for p in self.by_prefix if text.strip().casefold().startswith(p.casefold())]
        return self.by_prefix[max(fits, key=len)] if fits else None


@dataclass(frozen=True, eq=False, repr=False, slots=True, kw_only=True)
class Profile:
    """The register map and the limits of one kind of device. `load_profile` makes them."""

    name: str
    description: str = ""
    points: Mapping[str, Point]
    """Every point once, by its own name. `point` takes the other names too."""
    max_read: int = 125
    """The most registers that one frame may read."""
    min_read: int = 1
    """The fewest registers that one frame may read. Each point has enough readable neighbours."""
    max_write: int = 123
    blocks: tuple[range, ...] = ()
    """Runs of holding registers that can only be written whole, each in one frame."""
    functions: frozenset[int] = frozenset({1, 2, 3, 4, 5, 6, 15, 16})
    write_function: int = 6
    """6 or 16: how to write a single register."""
    bauds: tuple[int, ...] = ()
    """The rates that the device can be set to. Empty if they are not known."""
    broadcast: bool = True
    """Whether the device obeys writes to unit 0."""
    max_unit: int = 247
    window: float | None = None
    """The seconds within which a reply should start."""
    window_stated: bool = False
    """Whether the manual states the window, rather than it being assumed."""
    window_covers_reads: bool = True
    """If false, the window is only a reference for reads."""
    pause: float = 0.0
    """The least seconds between two requests to one device."""
    pause_after_write: float = 0.0
    rest_after_exception: bool = False
    """Whether the device needs a quiet line for a while after it has sent an exception."""
    busy_codes: frozenset[int] = frozenset({6})
    """Exception codes that mean "try again later"."""
    unavailable_codes: frozenset[int] = frozenset()
    """Exception codes that mean "not in this configuration"."""
    absent_when_busy: frozenset[int] = frozenset()
    """Holding addresses where a busy code that persists means "not in this configuration"."""
    commit_address: int | None = None
    """The holding register to write, with any value, after writes for which `needs_commit`."""
    commit_ranges: tuple[range, ...] = ()
    reserved: Mapping[Table, frozenset[int]] = field(default_factory=dict)
    """Addresses that can be read but hold no point."""
    default_poll: tuple[str, ...] = ()
    """The live points to poll when none are named."""
    restore_first: tuple[str, ...] = ()
    """Parameters that change what others mean or accept, in the order in which to write them."""
    identification: Identification = field(default_factory=Identification)

    _exact: dict[str, Point] = field(init=False, default_factory=dict)
    _loose: dict[str, list[Point]] = field(init=False, default_factory=dict)
    _at: dict[tuple[Table, int], list[Point]] = field(init=False, default_factory=dict)
    _readable: dict[Table, frozenset[int]] = field(init=False, default_factory=dict)
    _clearing: dict[Table, frozenset[int]] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        readable = {table: set(self.reserved.get(table, ())) for table in Table}
        clearing: dict[Table, set[int]] = {table: set() for table in Table}
        for point in self.points.values():
            for name in (point.name, *point.other_names):
                self._exact[name] = point
            if point.bit is not None:
                continue
            read = (clearing if point.clears_on_read else readable)[point.table]
            for first in point.addresses:
                read.update(range(first, first + point.width))
            for first in {*point.addresses, *point.write_addresses}:
                for address in range(first, first + point.width):
                    self._at.setdefault((point.table, address), []).append(point)
        for table in Table:
            self._readable[table] = frozenset(readable[table] - clearing[table])
            self._clearing[table] = frozenset(clearing[table])

    def __repr__(self) -> str:
        return f"<Profile {self.name}>"

    def __contains__(self, name: str) -> bool:
        """Tell whether `point` would find `name`."""
        return name in self._exact or len(self._alike(name)) == 1

    def point(self, name: str) -> Point:
        """Find a point by any of its names: exactly, or else ignoring case, dots and spaces.

        Raises `ConfigError`, with near names, if none or several match.
        """
        if not isinstance(name, str):
            raise ConfigError(f"a point's name is text, such as 'pv', and not {name!r}")
        if point := self._exact.get(name):
            return point
        alike = self._alike(name)
        if len(alike) == 1:
            return alike[0]
        if alike:
            choices = either(repr(point.name) for point in alike)
            raise ConfigError(f"{name!r} could mean {choices} in {self.name}: write it exactly")
        raise ConfigError(f"{self.name} has no point {name!r}{suggest(name, self._exact)}")

    def _alike(self, name: str) -> list[Point]:
        """An imported "Voltage L1" is named voltage_l1, and is found by either."""
        if not self._loose:
            index: dict[str, list[Point]] = {}
            for known, point in self._exact.items():
                if point not in (alike := index.setdefault(loose(known), [])):
                    alike.append(point)
            self._loose.update(index)
        return self._loose.get(loose(name)) or self._loose.get(loose("_".join(name.split())), [])

    def readable(self, table: Table = Table.HOLDING) -> frozenset[int]:
        """Return every address that may be read unasked. A read must not cross any other."""
        return self._readable[table]

    def clearing(self, table: Table = Table.HOLDING) -> frozenset[int]:
        """Return every address that reading clears."""
        return self._clearing[table]

    def all_at(self, table: Table, address: int) -> tuple[Point, ...]:
        """Return the points that cover `address` at any of their aliases, named bits apart."""
        return tuple(self._at.get((table, address), ()))

    def at(self, table: Table, address: int) -> Point | None:
        """Return the one of `all_at` that a write to `address` must take most care of."""
        found = self._at.get((table, address), ())
        if len(found) < 2:
            return found[0] if found else None

        def care(point: Point) -> tuple[bool, ...]:
            written = any(0 <= address - first < point.width for first in point.write_addresses)
            return written, point.dangerous, point.command, point.field is None

        return max(found, key=care)

    @property
    def alarms(self) -> tuple[str, ...]:
        """The points that show alarms, named bits apart. See `Point.active_alarms`."""
        points = (point for point in self.points.values() if point.bit is None)
        return tuple(point.name for point in points if point.alarm or point.alarms)

    def unit_of(self, point: Point, raws: Mapping[str, int]) -> str:
        """Return a point's unit, given the raw values of the settings in its `unit_by`.

        The first setting whose choice names a unit decides. If none does, or one is not known, the
        unit is the point's fixed one.
        """
        for name in point.unit_by:
            if name not in raws:
                break
            setting = self.points[name]
            choice = setting.coding_in(raws).enum.get(raws[name], str(raws[name]))
            if choice in setting.units:
                return setting.units[choice]
        return point.coding_in(raws).unit

    def needs_commit(self, address: int) -> bool:
        """Tell whether a write to this holding register must be followed by the commit write."""
        return any(address in span for span in self.commit_ranges)
