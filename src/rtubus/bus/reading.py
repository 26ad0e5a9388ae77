"""From named points to the registers that they need, and from samples back to readings."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from rtubus.errors import ConfigError, Error, NoReply, PortLost, Refused
from rtubus.profiles import Point, Profile, Quality, Reading
from rtubus.schedule.planner import Need, Span
from rtubus.schedule.unit import Sample, Samples, Unit


@lru_cache(maxsize=16384)
def _shared_need(function: int, spans: tuple[Span, ...]) -> Need:
    return Need(function, spans)


def need_of(point: Point) -> Need:
    spans = tuple(Span(address, address + point.width) for address in point.addresses)
    return _shared_need(point.table.read_function, spans)


class _Slot(NamedTuple):
    """How one point is read. `paired` has its scale in the same frame, at the addresses in `at`."""

    name: str
    point: Point
    own: Need
    scale: Point | None = None
    scale_need: Need | None = None
    paired: Need | None = None
    at: Mapping[Span, tuple[int, int]] = {}


@lru_cache(maxsize=16384)
def _slot(profile: Profile, name: str) -> _Slot:
    point = profile.point(name)
    if not point.readable:
        raise ConfigError(f"{name!r} of {profile.name} can only be written")
    own = need_of(point)
    if point.scaled_by is None:
        return _Slot(name, point, own)
    scale = profile.point(point.scaled_by)
    readable = profile.readable(point.table)
    at = {}
    for address in point.addresses:
        for scale_address in scale.addresses if scale.table is point.table else ():
            span = Span(min(address, scale_address), max(address + point.width, scale_address + 1))
            if span.end - span.start <= profile.max_read and readable.issuperset(range(*span)):
                at[span] = address, scale_address
    paired = Need(own.function, tuple(at), (own, need_of(scale))) if at else None
    return _Slot(name, point, own, scale, need_of(scale), paired, at)


class Selection:
    """Some points of one profile."""

    def __init__(self, profile: Profile, names: tuple[str, ...]) -> None:
        self.names = names
        self._slots = [_slot(profile, name) for name in names]
        self.needs = frozenset(
            need
            for slot in self._slots
            for need in ((slot.paired,) if slot.paired else (slot.own, slot.scale_need))
            if need is not None
        )

    def readings(
        self, bus: str, device: str, unit: Unit, samples: Samples, shift: float, now: float
    ) -> list[Reading]:
        """A reading for each point; `shift` turns the line's time into a reading's.

        A point is left out if its scale came in another frame and we have changed the scale since.
        """
        readings = []
        for name, point, own, scale, scale_need, paired, at in self._slots:
            need = paired if paired is not None and paired in samples else own
            sample = samples[need]
            factor: Any = None
            if isinstance(sample, Sample):
                frame, values, time, asked = sample
                span, start = frame.placed[need], frame.span.start
                address = span.start
                if scale is not None and need is paired:
                    address, scale_address = at[span]
                    factor = scale.decode(values, scale_address - start)[2]
                elif scale is not None and scale_need is not None:
                    apart = samples[scale_need]
                    if not isinstance(apart, Sample):
                        sample = apart
                    elif apart is not sample and min(asked, apart.asked) < unit.rescaled_at:
                        continue
                    else:
                        factor = scale.to_raw(apart.of(scale_need))
            if isinstance(sample, Sample):
                value, quality, raw = point.decode(values, address - start, factor)
                readings.append(Reading(bus, device, name, value, quality, raw, time + shift))
            else:
                quality = quality_of(sample, unit)
                readings.append(Reading(bus, device, name, None, quality, None, now + shift))
        return readings


@lru_cache(maxsize=1024)
def select(profile: Profile, names: tuple[str, ...]) -> Selection:
    return Selection(profile, names)


def names_of(points: str | Iterable[str]) -> tuple[str, ...]:
    names = (points,) if isinstance(points, str) else tuple(points)
    for name in names:
        if not isinstance(name, str):
            raise ConfigError(f"a point's name is text, such as 'pv', and not {name!r}")
    return tuple(dict.fromkeys(names))


def quality_of(error: Error, unit: Unit) -> Quality:
    if isinstance(error, PortLost) or (isinstance(error, NoReply) and unit.health.offline):
        return Quality.OFFLINE
    if isinstance(error, Refused) and error.code in unit.traits.unavailable_codes:
        return Quality.UNAVAILABLE
    return Quality.ERROR
