"""Single values in a user's file: what each type accepts, and the checks that formats share."""

import math
import re
from collections.abc import Callable, Sized
from contextlib import suppress
from datetime import UTC, date, datetime, time
from fractions import Fraction
from typing import Annotated, Any

from rtubus.errors import ConfigError
from rtubus.spelling import either, plain_minus, suggest

_TRUTH = dict.fromkeys(("1", "true", "t", "yes", "y", "on"), True)
_TRUTH |= dict.fromkeys(("0", "false", "f", "no", "n", "off"), False)
_SPAN = re.compile(r"(\d+\.?\d*|\.\d+)\s*(ms|min|sec|s|m|h|d|w)\s*")
_MILLISECONDS = {"ms": 1, "s": 1000, "sec": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000}
_MILLISECONDS |= {"d": 86_400_000, "w": 604_800_000}


class Before:
    """In `Annotated`: a function that prepares a value before its type is checked."""

    def __init__(self, prepare: Callable[[Any], Any]) -> None:
        self.prepare = prepare


def fold_key(key: str) -> str:
    """Reduce a key to the spelling that a `FileTable` uses."""
    return key.strip().casefold().replace("-", "_").replace(" ", "_")


def shown(value: object) -> str:
    """A value as a message names it."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and value.bit_length() > 256:
        return "a number that large"  # Python will not print the very largest.
    return repr(value[:60]) if isinstance(value, str) else str(value).lower()


def mismatch(wanted: str, value: object) -> ValueError:
    if isinstance(value, bool) and "number" in wanted:
        return ValueError("must be a number, not true or false")
    return ValueError(f"must be {wanted}, not {shown(value)}")


def without_zero_decimals(number: str) -> str:
    return re.sub(r"\.0+$", "", number) if "." in number else number


def _as_int(value: object) -> int:
    if type(value) is int:
        return value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, str) and len(value) < 100:
        with suppress(ValueError):
            return int(without_zero_decimals(plain_minus(value.strip())))
    raise mismatch("a whole number", value)


def _as_float(value: object) -> float:
    number = None
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            number = float(plain_minus(value) if isinstance(value, str) else value)
    if number is None or not math.isfinite(number):
        raise mismatch("a number" if number is None else "a finite number", value)
    return number


def _as_bool(value: object) -> bool:
    if isinstance(value, int | float) and value in (0, 1):
        return bool(value)
    if isinstance(value, str) and value.casefold() in _TRUTH:
        return _TRUTH[value.casefold()]
    raise mismatch("true or false", value)


def _as_str(value: object) -> str:
    if not isinstance(value, str):
        raise mismatch("text in quotes", value)
    return value


def _as_datetime(value: object) -> datetime:
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    if isinstance(value, str):
        with suppress(ValueError):
            return datetime.fromisoformat(value.upper())
    with suppress(ValueError, OverflowError, OSError):
        seconds = _as_float(value)
        return datetime.fromtimestamp(seconds / 1000 if abs(seconds) > 2e10 else seconds, UTC)
    raise mismatch("a date and time, such as 2025-01-31T12:00:00", value)


SCALARS: dict[type, tuple[str, Callable[[object], Any]]] = {
    int: ("a whole number", _as_int),
    float: ("a number", _as_float),
    bool: ("true or false", _as_bool),
    str: ("text in quotes", _as_str),
    datetime: ("a date and time", _as_datetime),
}
"""For each type, what messages call it, and its converter. Numbers may come in quotes."""


def as_choice(choices: tuple[Any, ...], value: object) -> Any:
    """The one of `choices` that `value` is, in any letter case."""
    folded = value.strip().casefold() if isinstance(value, str) else value
    for choice in choices if not isinstance(value, bool) else ():
        if choice in (value, folded):
            return choice
    words = [str(choice) for choice in choices if isinstance(choice, str)]
    hint = suggest(value, words) if isinstance(value, str) else ""
    raise ValueError(f"must be {either(map(repr, words or choices))}, not {shown(value)}{hint}")


def between(least: float, most: float = math.inf) -> Callable[[Any], Any]:
    """In `Annotated`: the lowest and highest that a number may be."""

    def check(value: float) -> float:
        if not least <= value <= most:
            raise mismatch(
                f"from {least} to {most}" if most < math.inf else f"{least} or more", value
            )
        return value

    return check


def not_empty(value: Sized) -> Sized:
    if not value:
        raise ValueError("must not be empty")
    return value


def listed(value: object) -> list[Any]:
    """For `Before`: one item may stand for a list of one."""
    return value if isinstance(value, list) else [value]


def _trimmed(text: str, longest: int = 1000) -> str:
    if not 0 < len(text := text.strip()) <= longest:
        raise mismatch(f"from 1 to {longest} characters long", text)
    return text


def _name(text: str) -> str:
    text = _trimmed(text, 100)
    if not text.isprintable():
        code = next(ord(character) for character in text if not character.isprintable())
        raise ValueError(f"a name cannot hold line breaks or invisible characters (U+{code:04X})")
    return text


def parse_duration(value: object) -> float:
    """Return the seconds in "500ms", "1s", "2m", "1h30m", "7d" or a plain number of seconds.

    Raises `ConfigError`, which is a `ValueError`, for anything else and for a negative time.
    """
    with suppress(ValueError):
        if (seconds := _as_float(value)) >= 0:
            return seconds
    text = value.strip().casefold() if isinstance(value, str) else ""
    if 0 < len(text) < 200 and not _SPAN.sub("", text):
        spans = _SPAN.findall(text)
        return float(sum(Fraction(n) * _MILLISECONDS[unit] for n, unit in spans) / 1000)
    raise ConfigError(
        f'{shown(value)} is not a duration: write one such as "500ms", "1.5s" or "2m"'
    )


Text = Annotated[str, _trimmed]
Name = Annotated[str, _name]
Duration = Annotated[float, Before(parse_duration)]
"""Seconds, given as `parse_duration` takes them."""
