"""From a row's keys to its codings and its range."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from rtubus.profiles.expansion import Mistake
from rtubus.profiles.layout import Layout
from rtubus.profiles.schema import CodingKeys, PointEntry
from rtubus.profiles.values import Coding, DataType, Kind

MAX_DECIMALS = 9
MAX_EXPONENT = 20
CODING_KEYS = ("decimals", "scale", "enum", "bits", "time")

_PLAIN = {DataType.TEXT: Coding(kind=Kind.TEXT), DataType.BOOL: Coding(kind=Kind.BOOL)}
_HUNDREDTH = Fraction(1, 100)
_SCALE_ERROR = Fraction(1, 100_000)
"""How far a scale that was rounded to six digits can move the end of a range."""

Codings = tuple[Coding, Mapping[int, Coding]]
"""What a point's codings have in common, and the one for each raw value of its selector."""


def coding_of(keys: CodingKeys, data_type: DataType = DataType.INT16) -> Coding:
    given = [key for key in CODING_KEYS if getattr(keys, key) is not None]
    if len(given) > 1:
        raise Mistake(given[1], f"give `{given[0]}` or `{given[1]}`, not both")
    if data_type in _PLAIN:
        return _PLAIN[data_type]
    if keys.offset and (keys.enum or keys.bits is not None or keys.time):
        raise Mistake("offset", "only a number can have an offset")
    if keys.enum:
        return Coding(kind=Kind.ENUM, enum=keys.enum, unit=keys.unit)
    if keys.bits is not None:
        return Coding(kind=Kind.BITS, bits=keys.bits)
    if keys.time:
        unit = "" if keys.time == "either" else keys.time
        return Coding(kind=Kind.TIME, step=_HUNDREDTH, unit=unit)
    decimals = keys.decimals if isinstance(keys.decimals, int) else 0
    return _number(keys.scale, decimals, keys.offset, keys.unit)


@functools.lru_cache(maxsize=1024)
def _number(scale: Fraction | None, decimals: int, offset: float, unit: str) -> Coding:
    if scale is not None and not Fraction(1, 10**18) <= abs(scale) <= 10**18:
        raise Mistake("scale", "must be from 1e-18 to 1e18, above zero or below it")
    if not 0 <= decimals <= MAX_DECIMALS:
        raise Mistake("decimals", f"must be from 0 to {MAX_DECIMALS}")
    if abs(offset) > 1e18:
        raise Mistake("offset", "it is too large")
    step = scale or Fraction(1, 10**decimals)
    return Coding(step=step, offset=Fraction(repr(offset)), unit=unit)


def by_decimals(entry: PointEntry, source: PointEntry) -> Codings:
    coding = coding_of(entry)
    low, high = source.raw_range or source.range or (0, 4)
    if not (by_places := _by_places(low, high, entry.offset, entry.unit)):
        raise Mistake("decimals", f"the range of {source.name} holds no number of decimals")
    return coding, by_places


@functools.lru_cache(maxsize=256)
def _by_places(low: float, high: float, offset: float, unit: str) -> dict[int, Coding]:
    return {n: _number(None, n, offset, unit) for n in range(MAX_DECIMALS + 1) if low <= n <= high}


def by_exponent(entry: PointEntry, powers: Mapping[int, int]) -> Codings:
    """`powers` has the power of ten for each raw value of the exponent."""
    coding = coding_of(entry)
    if coding.kind is not Kind.NUMBER:
        raise Mistake("exponent", "only a number can have an exponent")
    scaled = _scaled(coding.step, coding.offset, coding.unit)
    return coding, {raw: scaled[power] for raw, power in powers.items()}


@functools.lru_cache(maxsize=256)
def _scaled(step: Fraction, offset: Fraction, unit: str) -> dict[int, Coding]:
    powers = range(-MAX_EXPONENT, MAX_EXPONENT + 1)
    return {n: Coding(step=step * Fraction(10) ** n, offset=offset, unit=unit) for n in powers}


def powers_of(source: PointEntry, layout: Layout) -> dict[int, int]:
    """The power of ten that each raw value of an exponent point stands for."""
    coding = coding_of(source, layout.type)
    if coding.kind is not Kind.NUMBER or selector_key(source):
        raise Mistake("exponent", f"{source.name} must be a plain number")
    stated = range_of(source, layout, coding)
    low, high = (stated["minimum"], stated["maximum"]) if stated else layout.raw_limits
    raws = {(n - coding.offset) / coding.step: n for n in range(-MAX_EXPONENT, MAX_EXPONENT + 1)}
    return {int(raw): n for raw, n in raws.items() if raw.denominator == 1 and low <= raw <= high}


def by_cases(entry: PointEntry) -> Codings:
    if any(isinstance(case.decimals, str) for case in entry.cases):
        raise Mistake("decimals", f"must be from 0 to {MAX_DECIMALS}")
    codings = {case.when: coding_of(case) for case in entry.cases}
    if len(codings) < len(entry.cases):
        raise Mistake("cases", "two cases have the same `when`")
    kinds = {coding.kind for coding in codings.values()}
    if Kind.BITS in kinds:
        raise Mistake("cases", "a case cannot be a bit field")
    first = next(iter(codings.values()))
    if kinds in ({Kind.TIME}, {Kind.ENUM}):
        return replace(first, unit=""), codings
    return _number(None, 0, 0, entry.unit), codings


def selector_key(entry: PointEntry) -> str | None:
    """The key, if any, that names the point on which a row's coding depends."""
    if entry.exponent:
        return "exponent"
    if isinstance(entry.decimals, str):
        return "decimals"
    return "selector" if entry.selector else None


def range_of(entry: PointEntry, layout: Layout, coding: Coding) -> dict[str, Any]:
    """A point's `minimum`, `maximum` and `exact_range`, as far as it has them."""
    if entry.range is None:
        return dict(zip(("minimum", "maximum"), entry.raw_range or (), strict=False))
    if max(map(abs, entry.range)) > 1e200:
        raise Mistake("range", "it is too wide")
    step, offset = coding.step.as_integer_ratio(), coding.offset.as_integer_ratio()
    return _raw_range(*map(repr, entry.range), step, offset, layout.type.is_integer)


@functools.lru_cache(maxsize=1024)
def _raw_range(
    first: str, last: str, step: tuple[int, int], offset: tuple[int, int], whole: bool
) -> dict[str, Any]:
    low, high = sorted((Fraction(n) - Fraction(*offset)) / Fraction(*step) for n in (first, last))
    if not whole:
        return {"minimum": float(low), "maximum": float(high)}
    if low.denominator == high.denominator == 1:
        return {"minimum": int(low), "maximum": int(high)}
    minimum, maximum = math.ceil(_snapped(low)), math.floor(_snapped(high))
    if minimum > maximum:
        raise Mistake("range", f"it holds no whole step of {step[0] / step[1]:g}")
    return {"minimum": minimum, "maximum": maximum, "exact_range": (low, high)}


def _snapped(end: Fraction) -> Fraction | int:
    """With a scale of 0.00610352, 100 is 16383.99 counts, and the device's 16384 was meant."""
    near = abs(end - round(end)) <= min(abs(end) * _SCALE_ERROR, Fraction(1, 10))
    return round(end) if near else end
