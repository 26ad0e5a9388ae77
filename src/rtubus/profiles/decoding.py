"""Registers to values. This is the polling path: each point gets a closure, built once."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from rtubus.profiles.definition import Definition
from rtubus.profiles.values import (
    Coding,
    DataType,
    Decoded,
    Decoder,
    Kind,
    Quality,
    Value,
    is_time,
    time_text,
)

_GOOD = Quality.GOOD
_ERROR = Quality.ERROR


def decoder(point: Definition) -> Decoder:
    """Build the function behind `point.decode`."""
    if point.bit is not None:
        return _bit_decoder(point.bit)
    if point.type is DataType.TEXT:
        return _text_decoder(point)
    if not point.type.is_integer:
        return _float_decoder(point)
    return _integer_decoder(point)


def _bit_decoder(bit: int) -> Decoder:
    def decode(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        raw = words[offset] >> bit & 1
        return raw == 1, _GOOD, raw

    return decode


def _integer_decoder(point: Definition) -> Decoder:
    width = point.width
    plain = width == 1 and not point.low_byte_first
    highest = point.type.limits[1]
    wrap = 1 << 16 * width if point.type.limits[0] < 0 else 0
    coded: dict[int, Decoded] = {raw: (word, _GOOD, raw) for raw, word in point.specials.items()}
    coded |= {raw: (None, quality, raw) for raw, quality in point.faults.items()}
    fixed = None if point.scaled_by else _converter(point.coding)
    by_scale: dict[int | None, Callable[[int], Value | None]] = {
        scale: _converter(coding) for scale, coding in point.codings.items()
    }

    def decode(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        if plain:
            raw = words[offset]
        else:
            raw = int.from_bytes(point.to_bytes(words[offset : offset + width]))
        if raw > highest:
            raw -= wrap
        if raw in coded:
            return coded[raw]
        convert = fixed or by_scale.get(scale)
        if convert is None or (value := convert(raw)) is None:
            return None, _ERROR, raw
        return value, _GOOD, raw

    return decode


def _converter(coding: Coding) -> Callable[[int], Value | None]:
    if coding.kind is Kind.BOOL:
        return {0: False, 1: True}.get
    if coding.kind is Kind.TIME:
        return lambda raw: time_text(raw) if is_time(raw) else None
    if coding.kind is Kind.ENUM:
        names = dict(coding.enum)
        return lambda raw: names.get(raw, raw)
    # One division of integers is correctly rounded: 3 / 10 is 0.3, while 3 * 0.1 is not.
    divisor = math.lcm(coding.step.denominator, coding.offset.denominator)
    times, plus = int(coding.step * divisor), int(coding.offset * divisor)
    if divisor == 1:
        return lambda raw: raw * times + plus
    return lambda raw: (raw * times + plus) / divisor


def _float_decoder(point: Definition) -> Decoder:
    width, step, plus = point.width, point.coding.step, point.coding.offset
    scaled = step != 1 or plus != 0

    def decode(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        raw = tuple(words[offset : offset + width])
        value = point.unpack_float(raw)
        if not math.isfinite(value):
            return None, _ERROR, raw
        try:
            return float(Fraction(repr(value)) * step + plus) if scaled else value, _GOOD, raw
        except OverflowError:
            return None, _ERROR, raw

    return decode


def _text_decoder(point: Definition) -> Decoder:
    def decode(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        raw = tuple(words[offset : offset + point.width])
        data = point.to_bytes(raw)
        data = data.replace(b"\0", b"") if point.characters == 1 else data.partition(b"\0")[0]
        text = data.decode("latin-1").rstrip(" ")
        return (text, _GOOD, raw) if text.isprintable() else (None, _ERROR, raw)

    return decode
