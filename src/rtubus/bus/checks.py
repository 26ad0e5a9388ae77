"""Checks on the settings that callers pass."""

from rtubus.errors import ConfigError


def seconds(name: str, value: float, *, least: float = 0.0, most: float = 60.0) -> float:
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if not number or not least <= value <= most:
        raise ConfigError(f"{name} is in seconds, from {least:g} to {most:g}, and not {value!r}")
    return float(value)


def whole(name: str, value: int, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ConfigError(f"{name} is a whole number from {least} to {most}, and not {value!r}")
    return value
