"""Sets of units as people write them: "1-32", "1,3,5-9", or a list."""

import re
from collections.abc import Iterable
from itertools import groupby

from rtubus.errors import ConfigError

MAX_UNIT = 255

_RUN = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")
_DASH = re.compile(r"\s*(?:[-\u2010-\u2015\u2212]|\.\.)\s*")


def parse_units(value: object, *, least: int = 1) -> tuple[int, ...]:
    """The units in the order given. Raises `ConfigError`, which is a `ValueError`."""
    units: dict[int, None] = {}
    for item in value if isinstance(value, list) else [value]:
        text = _DASH.sub("-", str(item)[:2000])
        for part in filter(None, re.split(r"[\s,;]+", text)):
            for unit in _run(part, item, least):
                if unit in units:
                    raise ConfigError(f"unit {unit} is given twice")
                units[unit] = None
    if not units:
        raise ConfigError('no unit is given; write units as "1-32" or "1,3,5-9"')
    return tuple(units)


def _run(part: str, item: object, least: int) -> range:
    if not (match := _RUN.fullmatch(part)):
        raise ConfigError(f'units are written as "1-32", "1,3,5-9" or [1, 3], not {item!r:.60}')
    first, last = int(match[1]), int(match[2] or match[1])
    for unit in first, last:
        if not least <= unit <= MAX_UNIT:
            raise ConfigError(f"a unit is from {least} to {MAX_UNIT}, not {unit}")
    if first > last:
        raise ConfigError(f"{part} runs backwards; write {last}-{first}")
    return range(first, last + 1)


def format_units(units: Iterable[int]) -> str:
    """Undo `parse_units`."""
    runs = []
    for _, pairs in groupby(enumerate(units), lambda pair: pair[1] - pair[0]):
        first, *rest = (unit for _, unit in pairs)
        runs.append(f"{first}-{rest[-1]}" if rest else str(first))
    return ",".join(runs)
