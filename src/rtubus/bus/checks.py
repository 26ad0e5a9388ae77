"""Checks on the arguments that callers pass."""

from collections.abc import Iterable

from rtubus.errors import ConfigError, InvalidValue
from rtubus.profiles import Table

_TABLES: dict[object, Table] = {table: table for table in Table}


def seconds(name: str, value: float, *, least: float = 0.0, most: float = 60.0) -> float:
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if not number or not least <= value <= most:
        raise ConfigError(f"{name} is in seconds, from {least:g} to {most:g}, and not {value!r}")
    return float(value)


def whole(name: str, value: int, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ConfigError(f"{name} is a whole number from {least} to {most}, and not {value!r}")
    return value


def flag(name: str, value: object) -> bool:
    """Text is refused above all, since `force="no"` would count as yes."""
    if value not in (True, False, None):
        raise InvalidValue(f"{name} is True or False, and not {value!r}")
    return bool(value)


def as_table(table: Table | str) -> Table:
    try:
        return _TABLES[table]
    except (KeyError, TypeError):
        raise InvalidValue(f"a table is holding, input, coil or discrete, not {table!r}") from None


def names_of(points: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, each once."""
    several = isinstance(points, Iterable) and not isinstance(points, str | bytes)
    names = tuple(points) if several else (points,)
    for name in names:
        if not isinstance(name, str):
            raise ConfigError(f"a point's name is text, such as 'pv', and not {name!r}")
    return tuple(dict.fromkeys(map(str, names)))
