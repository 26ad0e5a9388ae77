"""From named points to the registers that they need, and from samples back to readings.

A value that follows a scale (`dP`, or an exponent) is read in one frame with it wherever the map
allows. Otherwise the scale is read before the value and again after it, and the value is withheld
if the two differ. A setting whose scale is a setting too is spared the second read: the device
keeps its digits when the scale changes, so it held the value under either scale.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from rtubus.bus.needs import need_of
from rtubus.errors import BadReply, ConfigError, Error, NoReply, PortLost, Refused
from rtubus.profiles import Point, Profile, Quality, Raw, Reading, Value
from rtubus.schedule.planner import Frame, Need, Span
from rtubus.schedule.unit import Sample, Samples, Unit

log = logging.getLogger("rtubus")

SCALE_TRIES = 3
"""How often a value is read before it is given up as `error`, because its scale keeps changing."""
CLEARED = "it clears when read, so it was not asked for again, and what it held may be lost"
KEPT_LAYOUTS = 16

_AFTER_ACTING = (4, 5, 11)
"""Exceptions that a device, or a gateway, may give after the read has been carried out."""
_Decode = Callable[..., tuple[Value | None, Quality, Raw]]


class _Slot(NamedTuple):
    """How one point is read: `paired` with its scale, at the addresses in `at`, or else `own`,
    with the scale read `apart`."""

    point: Point
    own: Need
    scale: Point | None = None
    apart: tuple[Need, ...] = ()
    paired: Need | None = None
    at: Mapping[Span, tuple[int, int]] = {}


class _Layout(NamedTuple):
    """Decoders, with their offsets in a frame. A point also has its scale's number, from 1."""

    scales: tuple[tuple[_Decode, int], ...]
    points: tuple[tuple[str, _Decode, int, int], ...]


@lru_cache(maxsize=16384)
def _slot(profile: Profile, point: Point) -> _Slot:
    own = need_of(point)
    if point.scaled_by is None:
        return _Slot(point, own)
    scale = profile.point(point.scaled_by)
    settings = point.writable and scale.writable and not point.by_exponent
    apart = (need_of(scale),) if settings else (need_of(scale, -1), need_of(scale, +1))
    readable = profile.readable(point.table)
    at = {}
    for address in point.addresses:
        for scale_address in scale.addresses if scale.table is point.table else ():
            end = max(address + point.width, scale_address + scale.width)
            span = Span(min(address, scale_address), end)
            if span.end - span.start <= profile.max_read and readable.issuperset(range(*span)):
                at[span] = address, scale_address
    paired = Need(own.function, tuple(at), (own, *apart)) if at else None
    return _Slot(point, own, scale, apart, paired, at)


class Selection:
    """Some points of one profile, by the names that they were asked for."""

    def __init__(self, profile: Profile, names: tuple[str, ...]) -> None:
        self.names = names
        self.points = {name: profile.point(name) for name in names}
        self._slots: dict[str, _Slot] = {}
        clearing: dict[tuple[int, tuple[Span, ...]], Need] = {}
        for name, point in self.points.items():
            if not point.readable:
                raise ConfigError(f"{name!r} of {profile.name} can only be written")
            slot = _slot(profile, point)
            if slot.own.once:  # the bits of one register must come from one read of it
                own = clearing.setdefault((slot.own.function, slot.own.spans), slot.own)
                slot = slot._replace(own=own)
            self._slots[name] = slot
        self.needs = frozenset(
            need
            for slot in self._slots.values()
            for need in ((slot.paired,) if slot.paired else (slot.own, *slot.apart))
        )
        self.clearing = {name: slot.own for name, slot in self._slots.items() if slot.own.once}
        """The points that clear when they are read, with their needs."""
        self.far_pairs = tuple(
            (name, slot.scale.name)
            for name, slot in self._slots.items()
            if slot.scale and not slot.paired and len(slot.apart) > 1
        )
        """The points whose scale cannot share their frame and is read twice, with that scale."""
        # Most selections come in one frame, and are decoded by its layout.
        self._may_share = all(slot.paired or not slot.scale for slot in self._slots.values())
        self._layouts: dict[Span, _Layout] = {}
        self._undecodable: set[str] = set()

    def readings(
        self, bus: str, device: str, unit: Unit, samples: Samples, shift: float, now: float
    ) -> list[Reading]:
        """A reading for each point; `shift` turns the line's time into a reading's.

        A point is left out if its scale came in another frame and may have changed in between.
        """
        first = next(iter(samples.values()), None)
        if self._may_share and isinstance(first, Sample) and self.needs <= first.frame.needs:
            values, time, readings = first.values, first.time + shift, []
            scales, points = self._layouts.get(first.frame.span) or self._lay_out(first.frame)
            try:
                factors: list[Raw | None] = [None]
                for decode, offset in scales:
                    factors.append(decode(values, offset)[2])
                for name, decode, offset, scale in points:
                    value, quality, raw = decode(values, offset, factors[scale])
                    readings.append(Reading(bus, device, name, value, quality, raw, time))
                return readings
            except Exception:
                pass  # taken point by point below, which finds the culprit
        readings = []
        for name, slot in self._slots.items():
            try:
                found = _decode(slot, unit, samples, now)
            except Exception:  # one point's trouble must cost neither the others nor the bus
                if name not in self._undecodable:
                    self._undecodable.add(name)
                    log.exception("%s %s: the reply cannot be decoded", device, name)
                found = (None, Quality.ERROR, None), now
            if found is not None:
                readings.append(Reading(bus, device, name, *found[0], found[1] + shift))
        return readings

    def _lay_out(self, frame: Frame) -> _Layout:
        """Where each point lies in a frame that holds them all."""
        if len(self._layouts) >= KEPT_LAYOUTS:
            self._layouts.clear()
        start, places = frame.span.start, []
        scales: dict[tuple[_Decode, int], int] = {}
        for name, (point, own, scale, _, paired, at) in self._slots.items():
            if paired is None or scale is None:
                places.append((name, point.decode, frame.placed[own].start - start, 0))
            else:
                address, scale_address = at[frame.placed[paired]]
                number = scales.setdefault((scale.decode, scale_address - start), len(scales) + 1)
                places.append((name, point.decode, address - start, number))
        layout = self._layouts[frame.span] = _Layout(tuple(scales), tuple(places))
        return layout


def _decode(
    slot: _Slot, unit: Unit, samples: Samples, now: float
) -> tuple[tuple[Value | None, Quality, Raw | None], float] | None:
    """The point's value, quality and raw value, and their time. None if it is withheld."""
    point, own, scale, apart, paired, at = slot
    need = paired if paired is not None and paired in samples else own
    sample = samples[need]
    if not isinstance(sample, Sample):
        return (None, quality_of(sample, unit), None), now
    frame, values, time, _ = sample
    span, start = frame.placed[need], frame.span.start
    address = span.start
    factor: Any = None
    if scale is not None and need is paired:
        address, scale_address = at[span]
        factor = scale.to_raw(values, scale_address - start)
    elif scale is not None:
        # What a read has cleared cannot be had again, so at least its raw value is given.
        raw = point.to_raw(values, address - start) if own.once else None
        reads, factors = [], set()
        for each in apart:
            if not isinstance(read := samples[each], Sample):
                return (None, quality_of(read, unit), raw), now
            reads.append(read)
            factors.add(factor := scale.to_raw(read.of(each)))
        if len(factors) > 1 or not _is_steady(sample, reads, unit):
            return ((None, Quality.ERROR, raw), time) if own.once else None
    return point.decode(values, address - start, factor), time


def _is_steady(value: Sample, scales: Sequence[Sample], unit: Unit) -> bool:
    """Whether the value came between its scale's reads, and we wrote no scale meanwhile."""
    first, last = scales[0], scales[-1]
    if len(scales) > 1 and not (first.time <= value.asked and value.time <= last.asked):
        return False
    return first is value or min(first.asked, value.asked) >= unit.rescaled_at


@lru_cache(maxsize=1024)
def select(profile: Profile, names: tuple[str, ...]) -> Selection:
    return Selection(profile, names)


def quality_of(error: Error, unit: Unit) -> Quality:
    if isinstance(error, PortLost) or (isinstance(error, NoReply) and unit.health.offline):
        return Quality.OFFLINE
    return Quality.UNAVAILABLE if unit.means_absent(error) else Quality.ERROR


def may_have_cleared(result: Sample | Error | None) -> bool:
    """Whether the read of a register that clears may have reached the device, and got no value."""
    if isinstance(result, Refused):
        return result.code in _AFTER_ACTING
    return isinstance(result, NoReply | BadReply | PortLost)
