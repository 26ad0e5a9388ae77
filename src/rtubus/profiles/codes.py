"""From a row's keys to the raw values that stand for something: faults and alarms."""

import math
import re
from collections.abc import Mapping
from typing import Any

from rtubus.files.scalars import without_zero_decimals
from rtubus.profiles.expansion import Mistake
from rtubus.profiles.layout import Layout
from rtubus.profiles.schema import PointEntry
from rtubus.profiles.values import Coding, DataType, Kind, Quality, Raw
from rtubus.spelling import plain_minus, suggest


def faults_of(entry: PointEntry, layout: Layout) -> dict[Raw, Quality]:
    """A key in hexadecimal is a bit pattern, and any other is a value before scaling."""
    return {
        raw: Quality(quality)
        for key, quality in entry.faults.items()
        for raw in _fault_raws(key, layout)
    }


def _fault_raws(key: str, layout: Layout) -> list[Raw]:
    text = plain_minus(key.strip())
    try:
        if text[:2].lower() == "0x":
            pattern = int(text, 16)
            if layout.type is DataType.TEXT and pattern <= 0xFFFF:
                return [(pattern,) * layout.width]
            if pattern >> layout.size:
                raise Mistake("faults", f"{text:.40} has more than its {layout.size} bits")
            return [layout.raw_of(pattern)]
        if layout.type is DataType.TEXT:
            return [_text(key, layout)]
        if not layout.type.is_integer:
            return _floats(text, layout)
        base = 16 if "x" in text.lower() else 10
        return [_integer(int(without_zero_decimals(text), base), layout)]
    except OverflowError:
        hint = "; write a bit pattern in hexadecimal"
        raise Mistake("faults", f"{text:.40} is too large for {layout.type}{hint}") from None
    except ValueError:
        number = "a whole number" if layout.type.is_integer else "a number"
        raise Mistake("faults", f"{key!r:.40} is neither {number} nor a bit pattern") from None


def _integer(number: int, layout: Layout) -> Raw:
    low, high = layout.raw_limits
    if low <= number <= high:
        return number
    if 0 <= number < 1 << layout.size:  # 65535 on a signed point can only mean the pattern
        return layout.raw_of(number)
    raise Mistake("faults", f"the raw value {number} does not fit {layout.type} ({low} to {high})")


def _floats(text: str, layout: Layout) -> list[Raw]:
    number = float(text)
    if math.isinf(number) and "inf" not in text.lower():
        raise OverflowError
    raws: list[Raw] = [layout.pack_float(number)]
    if not number:
        raws.append(layout.pack_float(-number))
    if text.isdecimal() and layout.width > 1 and 0x7F <= int(text) >> layout.size - 8 <= 0xFF:
        raws.append(layout.raw_of(int(text)))  # Manuals print 0xFF7FFFFF as 4286578687 too.
    return raws


def _text(text: str, layout: Layout) -> Raw:
    if len(text) > layout.width * layout.characters or max(text, default=" ") > "\xff":
        raise Mistake("faults", f"the point cannot hold the text {text!r:.40}")
    return layout.pack_text(text)


def alarms_of(entry: PointEntry, coding: Coding) -> dict[str, Any]:
    """The `alarm` or the `alarms` of a point whose row gives `alarm`."""
    given = entry.alarm
    if coding.kind in (Kind.TEXT, Kind.TIME):
        raise Mistake("alarm", f"a {coding.kind} point cannot be an alarm")
    if given is True and coding.bits:
        return {"alarms": coding.bits}
    if isinstance(given, bool | str):
        return {"alarm": entry.name if given is True else given}
    labels = given if isinstance(given, Mapping) else {name: name for name in given}
    names = coding.bits or coding.enum
    if coding.kind is Kind.BOOL:
        names = {0: "false", 1: "true"}
    codes = {name: code for code, name in names.items()}
    alarms = {}
    for name, label in labels.items():
        if name not in codes and not re.fullmatch("[0-9]{1,18}", name):
            raise Mistake("alarm", f"it has no bit or choice {name!r:.40}{suggest(name, codes)}")
        alarms[codes[name] if name in codes else int(name)] = label
    return {"alarms": alarms}
