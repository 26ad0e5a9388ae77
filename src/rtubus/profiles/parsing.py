"""From a value as a program passes it or a person types it, to a raw number in one coding."""

import numbers
import re
from collections.abc import Callable, Mapping
from datetime import time, timedelta
from decimal import Decimal
from fractions import Fraction

from rtubus.profiles.values import Coding, Kind, is_time
from rtubus.spelling import either, loose, plain_minus, suggest

_DECIMAL = re.compile(r"[+-]?(\d{1,400}\.?\d{0,400}|\.\d{1,400})(e[+-]?\d{1,3})?", re.A | re.I)
_PREFIXED = re.compile(r"[+-]?0(x[0-9a-f]{1,32}|b[01]{1,64})", re.A | re.I)
_TIME = re.compile(r"(\d{1,9}):(\d\d)", re.A)
_TRUTH = {"true": 1, "on": 1, "yes": 1, "false": 0, "off": 0, "no": 0}
# The length of one unit of a number, or of one unit of a time's last two digits.
_MILLISECONDS = {"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "mm.ss": 1000, "hh.mm": 60_000}


class Wrong(Exception):
    """Why a value is refused. encoding.py adds the point, the value and the legal range."""


def fold_word(text: str) -> str:
    """Ignore letter case, and the "oF" that a display short of digits shows for "off"."""
    return "off" if text.casefold() == "of" else plain_minus(text.casefold())


def _exact(value: object) -> Fraction:
    """Return the number that was written down: 5.1, rather than the float nearest to it."""
    if isinstance(value, bool):
        raise Wrong("a number is needed")
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, str | Decimal | numbers.Real):
        text = plain_minus(str(value).strip())
        if _DECIMAL.fullmatch(text):
            return Fraction(Decimal(text))
        if _PREFIXED.fullmatch(text):
            return Fraction(int(text, 0))
        if _DECIMAL.fullmatch(text.replace(",", ".")):
            raise Wrong("write decimals with a point, and no comma")
    raise Wrong("a finite number is needed")


def _whole(number: Fraction) -> int:
    if number.denominator != 1:
        raise Wrong("a whole number is needed")
    return number.numerator


def _rounded(number: Fraction) -> int:
    magnitude = int(abs(number) + Fraction(1, 2))
    return -magnitude if number < 0 else magnitude


def _duration(coding: Coding, value: timedelta) -> Fraction:
    if coding.unit not in _MILLISECONDS:
        raise Wrong("a timedelta needs a point whose unit of time is known")
    return Fraction(value // timedelta(microseconds=1), 1000 * _MILLISECONDS[coding.unit])


def unscaled(coding: Coding, value: object) -> Fraction:
    number = _duration(coding, value) if isinstance(value, timedelta) else _exact(value)
    return (number - coding.offset) / coding.step


def _number(coding: Coding, value: object) -> int:
    return _rounded(unscaled(coding, value))


def _time(coding: Coding, value: object) -> int:
    if isinstance(value, timedelta):
        large, small = divmod(_rounded(_duration(coding, value)), 60)
        return large * 100 + small
    if isinstance(value, time):  # what a file makes of 01:30:00 without quotes
        raise Wrong('a time has two parts and goes in quotes, as in "01:30"')
    if isinstance(value, str) and (match := _TIME.fullmatch(value)):
        digits = Fraction(int(match[1] + match[2]))
    else:
        try:
            digits = _exact(value) * 100
        except Wrong:
            raise Wrong("a time such as 01:30 or 1.30 is needed") from None
    if digits.denominator != 1 or not is_time(digits.numerator):
        raise Wrong("it is not a time, whose last two digits run from 00 to 59")
    return digits.numerator


def _bool(coding: Coding, value: object) -> int:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and fold_word(value) in _TRUTH:
        return _TRUTH[fold_word(value)]
    try:
        return _whole(_exact(value))
    except Wrong:
        raise Wrong("true or false is needed") from None


def _named(names: Mapping[int, str], text: str) -> int | None:
    """Find a name, or either half of one such as "Pt1/Ptc", as exactly as the text allows."""
    # Dots stay significant in "1.5", which is not the code 15.
    folds: tuple[Callable[[str], str], ...] = (str, fold_word, loose)
    for fold in folds[:1] if _DECIMAL.fullmatch(text) else folds:
        found = [
            code
            for code, name in names.items()
            if fold(text) in map(fold, (name, *name.split("/")))
        ]
        if len(found) > 1:
            raise Wrong(f"it could mean {either(repr(names[code]) for code in found)}")
        if found:
            return found[0]
    return None


def _enum(coding: Coding, value: object) -> int:
    if value is True and len(coding.enum) == 1:  # a command with nothing to choose
        return next(iter(coding.enum))
    if isinstance(value, bool):
        truth = [code for code, name in coding.enum.items() if _TRUTH.get(fold_word(name)) == value]
        if len(truth) != 1 or len(coding.enum) != 2:
            raise Wrong("a name or a code is needed")
        return truth[0]
    if isinstance(value, str) and (code := _named(coding.enum, value)) is not None:
        return code
    try:
        number = _exact(value)
    except Wrong:
        hint = suggest(str(value), coding.enum.values())
        raise Wrong(f"there is no such choice{hint}") from None
    is_code = number.denominator == 1 and number.numerator in coding.enum
    if is_code and "." not in str(value):
        return number.numerator
    # Some names are numbers themselves, such as the input "4.20" and the baud rate "9600".
    meant = _named_by_number(coding, number) | ({number.numerator} if is_code else set())
    if not meant and number.denominator != 1:  # A four-digit display shows 19200 as 19.2.
        meant = _named_by_number(coding, number * 1000)
    if len(meant) > 1:
        raise Wrong(f"it could mean {either(repr(coding.enum[code]) for code in sorted(meant))}")
    return meant.pop() if meant else _whole(number)


def _named_by_number(coding: Coding, number: Fraction) -> set[int]:
    numeric = {code: name for code, name in coding.enum.items() if _DECIMAL.fullmatch(name)}
    return {code for code, name in numeric.items() if Fraction(name) == number}


def _bits(coding: Coding, value: object) -> int:
    if isinstance(value, str) and not (_DECIMAL.fullmatch(value) or _PREFIXED.fullmatch(value)):
        value = re.split(r"[+,|]", value)
    if not isinstance(value, list | tuple | set | frozenset):
        return _whole(_exact(value))
    mask = 0
    for name in (str(item).strip() for item in value):
        if (bit := _named(coding.bits, name)) is None:
            raise Wrong(f"it has no bit {name[:40]!r}{suggest(name, coding.bits.values())}")
        mask |= 1 << bit
    return mask


PARSERS: dict[Kind, Callable[[Coding, object], int]] = {
    Kind.NUMBER: _number,
    Kind.TIME: _time,
    Kind.BOOL: _bool,
    Kind.ENUM: _enum,
    Kind.BITS: _bits,
}
