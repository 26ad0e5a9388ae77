"""What a device holds, as raw values that belong together, and their coding in that company."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from rtubus.controller.protocol import Controller
from rtubus.errors import BadReply, ConfigError, InvalidValue
from rtubus.profiles import Point, Profile, Raw, Reading, Value

Held = Mapping[str, Raw | None]
"""Raw values by each point's own name. None where the device does not have the point."""

STEADY_TRIES = 4


def require(device: Controller, part: str, point: str) -> None:
    """Raise `ConfigError` unless the device's profile has `point`, and so the part."""
    if point not in device.profile:
        raise ConfigError(f"{device.name}: the {device.profile.name} profile has no {part}")


def count(profile: Profile, pattern: str) -> int:
    """How many points, numbered from 1, are named like `pattern`."""
    number = 0
    while pattern.format(number + 1) in profile:
        number += 1
    return number


def with_context(profile: Profile, names: Iterable[str]) -> list[str]:
    """The points' own names, and those of the scales and limits that they depend on."""
    points = [profile.point(name) for name in names]
    needed = [name for point in points for name in point.requires]
    return list(dict.fromkeys([point.name for point in points] + needed))


def rescaling(profile: Profile) -> list[str]:
    """The points that change what others mean, in the order in which to write them."""
    selectors = [point.selector for point in profile.points.values() if point.selector]
    return list(dict.fromkeys(profile.point(n).name for n in (*profile.restore_first, *selectors)))


async def read_steady(
    device: Controller, names: Iterable[str], steady: Iterable[str]
) -> dict[str, Reading]:
    """Read `names`, over many frames, at a time when none of `steady` among them changed."""
    names, steady = list(names), list(steady)
    before = await device.read_many(steady) if steady else {}
    for _ in range(STEADY_TRIES):
        readings = await device.read_many(names)
        after = await device.read_many(steady) if steady else {}
        moved = [n for n in steady if not before[n].raw == readings[n].raw == after[n].raw]
        if not moved:
            return readings
        before = after
    raise BadReply(f"{device.name}: {moved[0]} kept changing while it was read; try again")


async def read_held(device: Controller, names: Iterable[str]) -> dict[str, Raw | None]:
    """Read points and what they depend on, all on one scale."""
    names = with_context(device.profile, names)
    steady = [name for name in rescaling(device.profile) if name in names]
    readings = await read_steady(device, names, steady)
    return {name: reading.raw for name, reading in readings.items()}


def context_of(point: Point, held: Held, *, bounds: bool = True) -> dict[str, int]:
    names = [name for name in point.requires if bounds or name == point.selector]
    return {name: raw for name in names if isinstance(raw := held.get(name), int)}


def value_of(point: Point, raw: Raw, held: Held) -> Value | None:
    """What `raw` means on the scale in `held`, or None if it means nothing."""
    if point.bit is not None:
        return bool(raw)
    scale = context_of(point, held).get(point.scaled_by or "")
    return point.decode(point.to_words(raw), 0, scale)[0]


def shown(point: Point, held: Held) -> Value | None:
    """The point's value for a person: "raw 175" if it has no meaning, None if it is absent."""
    if (raw := held.get(point.name)) is None:
        return None
    value = value_of(point, raw, held)
    return f"raw {raw}" if value is None else value


def raw_of(point: Point, value: object, held: Held, *, bounds: bool = True) -> Raw:
    """The raw value that writing `value` would leave. Raises `InvalidValue`."""
    words = point.encode(value, context_of(point, held, bounds=bounds))
    return words[0] if point.bit is not None else point.to_raw(words)


def is_writable(point: Point, raw: Raw, meant: Held, held: Held) -> bool:
    """Whether a device that holds `held` would take `raw`, and mean by it what `meant` does."""
    value = value_of(point, raw, meant)
    try:
        return value is not None and raw_of(point, value, held) == raw
    except InvalidValue:
        return False


def resolve(
    profile: Profile, values: Mapping[str, object], held: Held
) -> tuple[dict[str, Raw], dict[str, str]]:
    """The raw values for `values`, and what is wrong with each of the others.

    Each is judged by the scales and limits in `values`, or else by those in `held`. One whose
    scale is in neither is checked as far as it can be, and has no raw value.
    """
    after, problems = dict(held), {}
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
