"""Registers to values. This is the polling path: each point gets a closure, built once."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal

from rtubus.profiles.definition import Definition
from rtubus.profiles.values import (
    Coding,
    DataType,
    Decoded,
    Decoder,
    Kind,
    Quality,
    Raw,
    Value,
    is_time,
    time_text,
)

_GOOD = Quality.GOOD
_ERROR = Quality.ERROR


def decoder(point: Definition) -> Decoder:
    """Build the function behind `point.decode`."""
    if point.bit is not None:
        return _bit_decoder(point, point.bit)
    if point.type is DataType.TEXT:
        return _text_decoder(point)
    if not point.type.is_integer:
        return _float_decoder(point)
    return _integer_decoder(point)


def _bit_decoder(point: Definition, bit: int) -> Decoder:
    def decode(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        raw = words[offset] >> bit & 1
        return raw == 1, _GOOD, raw

    if point.whole is None:
        return decode
    decode_whole = decoder(point.whole)

    def checked(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        own = tuple(words[offset : offset + point.width])
        if (quality := decode_whole(own)[1]) is not _GOOD:
            return None, quality, own
        raw = point.to_pattern(own) >> bit & 1
        return raw == 1, _GOOD, raw

    return checked


def _integer_decoder(point: Definition) -> Decoder:
    width = point.width
    plain = point.type in (DataType.INT16, DataType.UINT16, DataType.BOOL)
    plain &= not (point.low_byte_first or point.field or point.magnitude)
    whole = point.type.family in ("int", "uint") and not (point.field or point.magnitude)
    signed, to_bytes = point.type.family == "int", point.to_bytes
    highest = 0x7FFF if point.type is DataType.INT16 else 0xFFFF
    minus_zero = point.from_pattern(1 << point.size - 1) if point.magnitude else None
    coded: dict[Raw, Decoded] = {raw: (word, _GOOD, raw) for raw, word in point.specials.items()}
    coded |= {raw: (None, quality, raw) for raw, quality in point.faults.items()}
    fixed = None if point.scaled_by else _converter(point.coding)
    by_scale: dict[int | None, Callable[[int], Value | None]] = {
        scale: _converter(coding) for scale, coding in point.codings.items()
    }

    def decode(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        if plain:
            raw = words[offset]
            if raw > highest:
                raw -= 0x10000
        elif whole:
            raw = int.from_bytes(to_bytes(words[offset : offset + width]), signed=signed)
        else:
            spelled = point.raw_of(point.to_pattern(words[offset : offset + width]))
            if isinstance(spelled, int):
                raw = spelled
            elif spelled == minus_zero and spelled not in coded:
                raw = 0
            else:
                return coded.get(spelled, (None, _ERROR, spelled))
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
    times, plus, divisor = _in_integers(coding)
    if divisor == 1:
        return lambda raw: raw * times + plus
    return lambda raw: (raw * times + plus) / divisor


def _in_integers(coding: Coding) -> tuple[int, int, int]:
    """The step and the offset, each multiplied by the third number."""
    divisor = math.lcm(coding.step.denominator, coding.offset.denominator)
    return int(coding.step * divisor), int(coding.offset * divisor), divisor


def _float_decoder(point: Definition) -> Decoder:
    width, faults = point.width, point.faults
    names: dict[float, str] = {
        float(c): name for c, name in {**point.enum, **point.specials}.items()
    }
    any_nan = faults.get(point.pack_float(math.nan), _ERROR)
    scaled = point.scaled_by or point.coding.step != 1 or point.coding.offset != 0
    fixed = None if point.scaled_by else _in_integers(point.coding)
    by_scale: dict[int | None, tuple[int, int, int]] = {
        scale: _in_integers(coding) for scale, coding in point.codings.items()
    }

    def decode(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        raw = tuple(words[offset : offset + width])
        if raw in faults:
            return None, faults[raw], raw
        number = point.unpack_float(raw)
        if not math.isfinite(number):
            return None, any_nan if math.isnan(number) else _ERROR, raw
        if number in names or not scaled:
            return names.get(number, number), _GOOD, raw
        try:
            times, plus, divisor = fixed or by_scale[scale]
            above, below = Decimal(repr(number)).as_integer_ratio()
            return (above * times + plus * below) / (below * divisor), _GOOD, raw
        except (KeyError, OverflowError):
            return None, _ERROR, raw

    return decode


def _text_decoder(point: Definition) -> Decoder:
    # A word such as "N/A" is a fault however it is padded, but padding alone is no word.
    worded = {point.unpack_text(point.to_words(raw)): q for raw, q in point.faults.items()}
    worded.pop("", None)

    def decode(words: Sequence[int], offset: int = 0, scale: int | None = None) -> Decoded:
        raw = tuple(words[offset : offset + point.width])
        text = point.unpack_text(raw)
        if fault := point.faults.get(raw) or worded.get(text):
            return None, fault, raw
        return (text, _GOOD, raw) if text.isprintable() else (None, _ERROR, raw)

    return decode
