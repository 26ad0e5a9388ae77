"""Values to registers, refusing whatever the device would refuse or misread."""

import numbers
import re
import struct
from collections.abc import Callable, Mapping
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

from rtubus.errors import InvalidValue
from rtubus.profiles.definition import Definition
from rtubus.profiles.values import Coding, DataType, Kind, is_time, time_text
from rtubus.spelling import either, loose, suggest

_DECIMAL = re.compile(r"[+-]?(\d{1,400}\.?\d{0,400}|\.\d{1,400})(e[+-]?\d{1,3})?", re.A | re.I)
_PREFIXED = re.compile(r"[+-]?0(x[0-9a-f]{1,32}|b[01]{1,64})", re.A | re.I)
_TIME = re.compile(r"(\d{1,9}):(\d\d)", re.A)
_TRUTH = {"true": 1, "on": 1, "yes": 1, "false": 0, "off": 0, "no": 0}
# The length of one unit of a number, or of one unit of a time's last two digits.
_MILLISECONDS = {"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "mm.ss": 1000, "hh.mm": 60_000}


class _Wrong(Exception):
    """Why a value is refused. `_refusal` adds the point, the value and the legal range."""


def encode(point: Definition, value: object, context: Mapping[str, int]) -> tuple[int, ...]:
    """See `Point.encode`."""
    if not point.writable:
        raise InvalidValue(f"{point.name} is read-only")
    try:
        if point.type is DataType.TEXT:
            return _text(point, value)
        if not point.type.is_integer:
            return _float(point, value)
        return point.to_words(_integer(point, value, context))
    except _Wrong as wrong:
        raise _refusal(point, value, context, wrong) from None


def check(point: Definition, value: object) -> None:
    """See `Point.check`."""
    if point.selector is None or not point.writable:
        encode(point, value, {})
        return
    reasons = []
    for scale in point.codings:
        try:
            _integer(point, value, {point.selector: scale})
        except _Wrong as wrong:
            reasons.append(wrong)
        else:
            return
    raise _refusal(point, value, {}, reasons[0])


def describe_range(point: Definition, context: Mapping[str, int]) -> str:
    """See `Point.describe_range`."""
    coding = point.coding_in(context)
    if coding.kind is Kind.BOOL:
        return "true or false"
    if coding.kind is Kind.TEXT:
        return f"text of up to {point.width * point.characters} characters"
    if not point.type.is_integer:
        if point.minimum is None or point.maximum is None:
            return f"any {point.type} number"
        low, high = (float(n * coding.step + coding.offset) for n in (point.minimum, point.maximum))
        return f"{low:g} to {high:g} {coding.unit}".rstrip()
    if point.packs:
        return ", ".join(
            f"{p.point} {p.minimum} to {p.maximum} in bits {p.shift}-{p.shift + p.size - 1}"
            for p in point.packs
        )
    if coding.kind is Kind.ENUM and point.scaled_by and point.scaled_by not in context:
        return "; ".join(
            f"with {point.scaled_by} {scale}: {describe_range(point, {point.scaled_by: scale})}"
            for scale in point.codings
        )
    return ", ".join([_describe_integers(point, context), *point.specials.values()])


def _describe_integers(point: Definition, context: Mapping[str, int]) -> str:
    coding = point.coding_in(context)
    low, high = point.limits(context)
    if coding.kind is Kind.ENUM:
        named = [f"{name} ({code})" for code, name in coding.enum.items() if low <= code <= high]
        unnamed = point.minimum is not None and len(named) <= high - low
        return ", ".join(named + [f"a code from {low} to {high}"] * unnamed)

    ends = []
    for raw, bound, side in ((low, point.at_least, "at least"), (high, point.at_most, "at most")):
        number = raw * coding.step + coding.offset
        shown = f"{Decimal(number.numerator) / number.denominator:.{coding.decimals}f}"
        shown = time_text(raw) if coding.kind is Kind.TIME else shown
        if bound:
            name = f"{bound.point}{bound.offset:+}" if bound.offset else bound.point
            shown += f" ({name})" if bound.point in context else f" ({side} {name})"
        ends.append(shown)
    text = " to ".join(ends)
    if point.scaled_by and context.get(point.scaled_by) not in point.codings:
        return f"{text} before {point.scaled_by} is applied"
    if coding.bits:
        return f"{text}, the sum of " + ", ".join(f"{n} ({1 << b})" for b, n in coding.bits.items())
    return f"{text} {coding.unit}".rstrip()


def _refusal(
    point: Definition, value: object, context: Mapping[str, int], why: _Wrong
) -> InvalidValue:
    if isinstance(value, int) and value.bit_length() > 256:
        shown = "a number that large"  # Python will not print the very largest.
    else:
        shown = repr(value) if isinstance(value, str) else str(value)
    reason = str(why) if str(why).endswith("?") else f"{why}."
    legal = describe_range(point, context)
    return InvalidValue(f"{point.name} cannot be {shown[:80]}: {reason} Legal: {legal}")


def _integer(point: Definition, value: object, context: Mapping[str, int]) -> int:
    if isinstance(value, str):
        value = value.strip()
        for raw, word in point.specials.items():
            if _word(word) == _word(value):
                return raw
    if point.scaled_by and (scale := context.get(point.scaled_by)) not in point.codings:
        state = "is not known" if scale is None else f"reads {scale}, which is not possible"
        raise _Wrong(f"it depends on {point.scaled_by}, which {state}")
    coding = point.coding_in(context)
    raw = _PARSERS[coding.kind](coding, value)
    if raw in point.specials:
        word = point.specials[raw]
        raise _Wrong(f"the device would take it for {word!r}; write {word!r} if that is meant")
    if raw in point.faults:
        raise _Wrong(f"that is the code for {point.faults[raw]}")
    if not point.is_legal(raw, context):
        raise _Wrong("it is out of range")
    return raw


def _word(text: str) -> str:
    """Ignore letter case, and the "oF" that a display short of digits shows for "off"."""
    return "off" if text.casefold() == "of" else text.casefold()


def _exact(value: object) -> Fraction:
    """Return the number that was written down: 5.1, rather than the float nearest to it."""
    if isinstance(value, bool):
        raise _Wrong("a number is needed")
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, str | Decimal | numbers.Real):
        text = str(value).strip()
        if _DECIMAL.fullmatch(text):
            return Fraction(Decimal(text))
        if _PREFIXED.fullmatch(text):
            return Fraction(int(text, 0))
        if _DECIMAL.fullmatch(text.replace(",", ".")):
            raise _Wrong("write decimals with a point, and no comma")
    raise _Wrong("a finite number is needed")


def _whole(number: Fraction) -> int:
    if number.denominator != 1:
        raise _Wrong("a whole number is needed")
    return number.numerator


def _rounded(number: Fraction) -> int:
    magnitude = int(abs(number) + Fraction(1, 2))
    return -magnitude if number < 0 else magnitude


def _duration(coding: Coding, value: timedelta) -> Fraction:
    if coding.unit not in _MILLISECONDS:
        raise _Wrong("a timedelta needs a point whose unit of time is known")
    return Fraction(value // timedelta(microseconds=1), 1000 * _MILLISECONDS[coding.unit])


def _unscaled(coding: Coding, value: object) -> Fraction:
    number = _duration(coding, value) if isinstance(value, timedelta) else _exact(value)
    return (number - coding.offset) / coding.step


def _number(coding: Coding, value: object) -> int:
    return _rounded(_unscaled(coding, value))


def _time(coding: Coding, value: object) -> int:
    if isinstance(value, timedelta):
        large, small = divmod(_rounded(_duration(coding, value)), 60)
        return large * 100 + small
    if isinstance(value, str) and (match := _TIME.fullmatch(value)):
        digits = Fraction(int(match[1] + match[2]))
    else:
        try:
            digits = _exact(value) * 100
        except _Wrong:
            raise _Wrong("a time such as 01:30 or 1.30 is needed") from None
    if digits.denominator != 1 or not is_time(digits.numerator):
        raise _Wrong("it is not a time, whose last two digits run from 00 to 59")
    return digits.numerator


def _bool(coding: Coding, value: object) -> int:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and _word(value) in _TRUTH:
        return _TRUTH[_word(value)]
    try:
        return _whole(_exact(value))
    except _Wrong:
        raise _Wrong("true or false is needed") from None


def _named(names: Mapping[int, str], text: str) -> int | None:
    """Find a name, or either half of one such as "Pt1/Ptc", as exactly as the text allows."""
    # Dots stay significant in "1.5", which is not the code 15.
    folds: tuple[Callable[[str], str], ...] = (str, _word, loose)
    for fold in folds[:1] if _DECIMAL.fullmatch(text) else folds:
        found = [
            code
            for code, name in names.items()
            if fold(text) in map(fold, (name, *name.split("/")))
        ]
        if len(found) > 1:
            raise _Wrong(f"it could mean {either(repr(names[code]) for code in found)}")
        if found:
            return found[0]
    return None


def _enum(coding: Coding, value: object) -> int:
    if isinstance(value, bool):
        truth = [code for code, name in coding.enum.items() if _TRUTH.get(_word(name)) == value]
        if len(truth) != 1 or len(coding.enum) != 2:
            raise _Wrong("a name or a code is needed")
        return truth[0]
    if isinstance(value, str) and (code := _named(coding.enum, value)) is not None:
        return code
    try:
        number = _exact(value)
    except _Wrong:
        hint = suggest(str(value), coding.enum.values())
        raise _Wrong(f"there is no such choice{hint}") from None
    is_code = number.denominator == 1 and number.numerator in coding.enum
    if is_code and "." not in str(value):
        return number.numerator
    # Some names are numbers themselves, such as the input "4.20" and the baud rate "9600".
    meant = {
        code
        for code, name in coding.enum.items()
        if _DECIMAL.fullmatch(name) and Fraction(name) == number
    } | ({number.numerator} if is_code else set())
    if len(meant) > 1:
        raise _Wrong(f"it could mean {either(repr(coding.enum[code]) for code in sorted(meant))}")
    return meant.pop() if meant else _whole(number)


def _bits(coding: Coding, value: object) -> int:
    if isinstance(value, str) and not (_DECIMAL.fullmatch(value) or _PREFIXED.fullmatch(value)):
        value = re.split(r"[+,|]", value)
    if not isinstance(value, list | tuple | set | frozenset):
        return _whole(_exact(value))
    mask = 0
    for name in (str(item).strip() for item in value):
        if (bit := _named(coding.bits, name)) is None:
            raise _Wrong(f"it has no bit {name[:40]!r}{suggest(name, coding.bits.values())}")
        mask |= 1 << bit
    return mask


_PARSERS: dict[Kind, Callable[[Coding, object], int]] = {
    Kind.NUMBER: _number,
    Kind.TIME: _time,
    Kind.BOOL: _bool,
    Kind.ENUM: _enum,
    Kind.BITS: _bits,
}


def _float(point: Definition, value: object) -> tuple[int, ...]:
    layout = ">f" if point.type is DataType.FLOAT32 else ">d"
    try:
        words = point.from_bytes(struct.pack(layout, float(_unscaled(point.coding, value))))
    except OverflowError:
        raise _Wrong("it is too large") from None
    if not point.is_legal(words):
        raise _Wrong("it is out of range")
    return words


def _text(point: Definition, value: object) -> tuple[int, ...]:
    if not isinstance(value, str):
        raise _Wrong("text is needed")
    if not value.isprintable() or max(value, default=" ") > "\xff":
        raise _Wrong("only printable Latin-1 characters fit")
    if len(value) > point.width * point.characters:
        raise _Wrong("it is too long")
    data = value.encode("utf-16-be" if point.characters == 1 else "latin-1")
    return point.from_bytes(data.ljust(2 * point.width, b"\0"))
