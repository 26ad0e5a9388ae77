"""A device's parameters as raw values that belong together, and what they mean in that company."""

import re
from collections.abc import Iterable, Mapping
from datetime import timedelta

from rtubus.errors import InvalidValue
from rtubus.profiles import Kind, Point, Profile, Raw, Value

RawValues = Mapping[str, Raw | None]
"""Raw values by each point's own name. None where the device does not have the point."""

_TIME_UNITS = {"hh.mm": ("h", "min"), "mm.ss": ("min", "s")}


def count(profile: Profile, pattern: str) -> int:
    """How many points, numbered from 1, are named like `pattern`."""
    number = 0
    while pattern.format(number + 1) in profile:
        number += 1
    return number


def stored_points(profile: Profile) -> list[Point]:
    """The parameters that belong in a backup, in the order of their addresses."""
    points = [
        point
        for point in profile.points.values()
        if point.stored and point.readable and point.writable and not point.command
    ]
    names = {point.name for point in points}
    whole = (point for point in points if point.parent not in names)
    return sorted(whole, key=lambda point: (point.table, max(point.addresses)))


def with_context(profile: Profile, names: Iterable[str]) -> list[str]:
    """The points' own names, and those of the scales and limits that they depend on."""
    points = [profile.point(name) for name in names]
    needed = [name for point in points for name in point.requires]
    return list(dict.fromkeys([point.name for point in points] + needed))


def rescaling(profile: Profile) -> list[str]:
    """The points that change what others mean, in the order in which to write them."""
    selectors = [point.selector for point in profile.points.values() if point.selector]
    return list(dict.fromkeys(profile.point(n).name for n in (*profile.restore_first, *selectors)))


def context_of(point: Point, raws: RawValues, *, bounds: bool = True) -> dict[str, int]:
    names = [name for name in point.requires if bounds or name == point.selector]
    return {name: raw for name in names if isinstance(raw := raws.get(name), int)}


def value_of(point: Point, raw: Raw, raws: RawValues) -> Value | None:
    """What `raw` means on the scale in `raws`, or None if it means nothing."""
    if point.bit is not None:
        return bool(raw)
    scale = context_of(point, raws).get(point.scaled_by or "")
    return point.decode(point.to_words(raw), 0, scale)[0]


def shown(point: Point, raws: RawValues) -> Value | None:
    """The point's value for a person: "raw 175" if it has no meaning, None if it is absent."""
    if (raw := raws.get(point.name)) is None:
        return None
    value = value_of(point, raw, raws)
    return f"raw {raw}" if value is None else value


def raw_of(point: Point, value: object, raws: RawValues, *, bounds: bool = True) -> Raw:
    """The raw value that writing `value` would leave. Raises `InvalidValue`."""
    words = point.encode(value, context_of(point, raws, bounds=bounds))
    return words[0] if point.bit is not None else point.to_raw(words)


def is_writable(point: Point, raw: Raw, meant: RawValues, present: RawValues) -> bool:
    """Whether a device with the values `present` would take `raw`, and would mean the same by it
    as a device with the values `meant`."""
    value = value_of(point, raw, meant)
    try:
        return value is not None and raw_of(point, value, present) == raw
    except InvalidValue:
        return False


def resolve(
    profile: Profile, values: Mapping[str, object], present: RawValues
) -> tuple[dict[str, Raw], dict[str, str]]:
    """The raw values for `values`, and what is wrong with each of the others.

    Each is judged by the scales and limits in `values`, or else by those in `present`. One whose
    scale is in neither is checked as far as it can be, and has no raw value.
    """
    after, problems = dict(present), {}
    points = [profile.point(name) for name in values]
    coded: set[str] = set()
    for point in sorted(points, key=lambda point: point.selector is not None):
        try:
            if point.selector and after.get(point.selector) is None:
                point.check(values[point.name])
            else:
                after[point.name] = raw_of(point, values[point.name], after, bounds=False)
                coded.add(point.name)
        except InvalidValue as error:
            problems[point.name] = str(error)
            after[point.name] = None
    raws = {}
    for point in (point for point in points if point.name in coded):
        try:
            raws[point.name] = raw_of(point, values[point.name], after)
        except InvalidValue as error:
            problems[point.name] = str(error)
    return raws, problems


def is_unused(function: Point, raw: Raw | None) -> bool:
    """Whether a program's start, or a timer's function, is set so that it cannot be run."""
    return raw is not None and function.meaning(raw) == "unused"


def time_unit_of(time: Point, unit: Point, raws: RawValues) -> str:
    """What `time` counts in, such as "hh.mm", or else the device's own word for its `unit`."""
    coding = time.coding_in(context_of(time, raws))
    return coding.unit if coding.kind is Kind.TIME and coding.unit else str(shown(unit, raws))


def time_unit_setting(time: Point, unit: Point, wanted: object) -> object:
    """Undo `time_unit_of`: what to write to `unit` so that `time` counts in `wanted`."""
    for raw, coding in time.codings.items():
        if coding.kind is Kind.TIME and coding.unit == str(wanted).strip().casefold():
            return unit.enum.get(raw, raw)
    return wanted


def time_remark(point: Point, value: object, raws: RawValues | None = None) -> str | None:
    """Say how a time that was given as a number, such as 1.5 or 90, is taken: as on the display,
    where the digits after the point are minutes or seconds. None for any other value."""
    context = context_of(point, raws or {})
    coding, text = point.coding_in(context), str(value).strip()
    number = None if isinstance(value, timedelta) else re.fullmatch(r"(\d*)(?:\.(\d\d?)?)?", text)
    if coding.kind is not Kind.TIME or not number or not text.strip("0."):
        return None
    if isinstance(value, str) and len(number[2] or "") == 2:
        return None  # typed just as the display shows it
    large, small = int(number[1] or 0), int((number[2] or "").ljust(2, "0"))
    remark = f"{point.name}: {text} is taken as {large:02}:{small:02}"
    if coding.unit not in _TIME_UNITS:
        return f'{remark}. Write a time as "01:30" to leave no doubt.'
    big, little = _TIME_UNITS[coding.unit]
    if small:  # 1.5 may mean an hour and a half
        taken, meant, total = f"{large} {big} {small} {little}", big, round(float(text) * 60)
    else:  # 90 may mean minutes
        taken, meant, total = f"{large} {big}", little, large
    spelled = f"{total // 60:02}:{total % 60:02}"
    return f'{remark}, which is {taken}. For {text} {meant}, write "{spelled}".'


def time_remarks(profile: Profile, values: Mapping[str, object], raws: RawValues) -> list[str]:
    remarks = (time_remark(profile.point(name), value, raws) for name, value in values.items())
    return [remark for remark in remarks if remark]
