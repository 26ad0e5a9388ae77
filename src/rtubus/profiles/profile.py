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
    firmware: tuple[str, ...] = ()
    """The parts of the firmware revision, in the order in which to show them."""
    serial: tuple[str, ...] = ()
    """The parts of the serial number, most significant first."""


@dataclass(frozen=True, eq=False, repr=False, slots=True, kw_only=True)
class Profile:
    """The register map and the limits of one kind of device. `load_profile` makes them."""

    name: str
    description: str = ""
    points: Mapping[str, Point]
    """Every point once, by its own name. `point` takes the other names too."""
    max_read: int = 125
    """The most registers that one frame may read."""
    max_write: int = 123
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
    busy_codes: frozenset[int] = frozenset({6})
    """Exception codes that mean "try again later"."""
    unavailable_codes: frozenset[int] = frozenset()
    """Exception codes that mean "not in this configuration"."""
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
    _at: dict[tuple[Table, int], Point] = field(init=False, default_factory=dict)
    _readable: dict[Table, frozenset[int]] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        readable = {table: set(self.reserved.get(table, ())) for table in Table}
        for point in self.points.values():
            for name in (point.name, *point.other_names):
                self._exact[name] = point
                if point not in (alike := self._loose.setdefault(loose(name), [])):
                    alike.append(point)
            for first in point.addresses:
                readable[point.table].update(range(first, first + point.width))
            if point.bit is None:
                for first in point.addresses + point.write_addresses:
                    for address in range(first, first + point.width):
                        # Where one point is read and another written, guards need the latter.
                        if first in point.write_addresses or (point.table, address) not in self._at:
                            self._at[point.table, address] = point
        self._readable.update({table: frozenset(found) for table, found in readable.items()})

    def __repr__(self) -> str:
        return f"<Profile {self.name}>"

    def __contains__(self, name: str) -> bool:
        """Tell whether `point` would find `name`."""
        return name in self._exact or len(self._loose.get(loose(name), ())) == 1

    def point(self, name: str) -> Point:
        """Find a point by any of its names: exactly, or else ignoring case, dots and spaces.

        Raises `ConfigError`, with near names, if none or several match.
        """
        if not isinstance(name, str):
            raise ConfigError(f"a point's name is text, such as 'pv', and not {name!r}")
        if point := self._exact.get(name):
            return point
        alike = self._loose.get(loose(name), [])
        if len(alike) == 1:
            return alike[0]
        if alike:
            choices = either(repr(point.name) for point in alike)
            raise ConfigError(f"{name!r} could mean {choices} in {self.name}: write it exactly")
        raise ConfigError(f"{self.name} has no point {name!r}{suggest(name, self._exact)}")

    def readable(self, table: Table = Table.HOLDING) -> frozenset[int]:
        """Return every address documented as readable. A read must not cross any other."""
        return self._readable[table]

    def at(self, table: Table, address: int) -> Point | None:
        """Return the whole-register point that covers `address`, at any of its aliases."""
        return self._at.get((table, address))

    def needs_commit(self, address: int) -> bool:
        """Tell whether a write to this holding register must be followed by the commit write."""
        return any(address in span for span in self.commit_ranges)
