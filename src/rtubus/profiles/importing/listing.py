"""What each reader makes of a register list: entries, and remarks for the user."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rtubus.errors import ConfigError
from rtubus.files.scalars import SCALARS, as_choice
from rtubus.profiles.expansion import MAX_POINTS
from rtubus.profiles.values import Table

_T = TypeVar("_T")


class Unfit(Exception):
    """Why a row cannot be carried into the profile."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The user's answers to what a list may leave open. Each is an option of `rtubus import`."""

    addresses: str | None = None
    table: str | None = None
    word_order: str | None = None
    factors: str | None = None
    device: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Device:
    """One of the devices that a list covers."""

    name: str = ""
    unit: str = ""

    def __str__(self) -> str:
        return ":".join(filter(None, (self.name, self.unit)))


@dataclass
class Entry:
    """A point to be. `keys` are the profile's, but for the name, which is made from `label`."""

    line: int
    label: str
    keys: dict[str, Any]
    device: Device


@dataclass(frozen=True)
class Omission:
    """A row, or a part of one, that is not in the profile."""

    line: int
    label: str
    reason: str
    device: Device | None = None

    def __str__(self) -> str:
        return ": ".join(filter(None, (f"line {self.line}", self.label[:60], self.reason)))


@dataclass
class Listing:
    """A list as far as it has been read. What is added belongs to `device`."""

    path: str
    device: Device = Device()
    entries: list[Entry] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)
    assumptions: dict[str, None] = field(default_factory=dict)
    settings: dict[Device, dict[str, Any]] = field(default_factory=dict)
    """The profile's keys for a device as a whole."""
    read_spans: list[tuple[Device, Table, range]] = field(default_factory=list)
    """Addresses that the list is known to read, whether or not it names them."""

    def add(self, line: int, label: str, **keys: Any) -> None:
        """Enter a point. Keys that are None are left out."""
        given = {key: value for key, value in keys.items() if value is not None}
        self.entries.append(Entry(line, label, given, self.device))
        self._check_size()

    def omit(self, line: int, label: str, reason: str) -> None:
        self.omissions.append(Omission(line, label, reason, self.device))
        self._check_size()

    def assume(self, text: str) -> None:
        self.assumptions[text] = None

    def set(self, **keys: Any) -> None:
        self.settings.setdefault(self.device, {}).update(keys)

    def refusal(self, reason: str) -> ConfigError:
        return ConfigError(f"{self.path}: {reason}")

    @contextmanager
    def row(self, line: int, label: str) -> Iterator[None]:
        """Note a row as left out if the block raises `Unfit`."""
        try:
            yield
        except Unfit as unfit:
            self.omit(line, label, str(unfit))

    def _check_size(self) -> None:
        if len(self.entries) + len(self.omissions) > MAX_POINTS:
            raise self.refusal(f"too long for a register list, at over {MAX_POINTS} rows")


def value_of(keys: Mapping[str, Any], key: str, kind: type[_T], default: _T | None = None) -> _T:
    """A key of another program's file as `kind`. Without a default, it must be there."""
    if keys.get(key) is None:
        if default is None:
            raise Unfit(f"it has no `{key}`")
        return default
    try:
        value: _T = SCALARS[kind][1](keys[key])
    except ValueError as error:
        raise Unfit(f"`{key}` {error}") from None
    return value


def choice_of(keys: Mapping[str, Any], key: str, choices: Mapping[str, _T], default: str) -> _T:
    """What `choices`, whose keys are in lower case, has for a key's value."""
    try:
        return choices[as_choice(tuple(choices), keys.get(key) or default)]
    except ValueError as error:
        raise Unfit(f"`{key}` {error}") from None


def order_keys(*, low_word_first: bool, low_byte_first: bool) -> dict[str, Any]:
    return {
        "word_order": "little" if low_word_first else "big",
        "byte_order": "little" if low_byte_first else "big",
    }
