"""Names and scales the registers in overheard replies."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from rtubus.bus.traits import traits_of
from rtubus.profiles import Point, Profile, Quality, Raw, Value
from rtubus.survey.figures import Subject
from rtubus.survey.sniff.pairing import GLITCH, Exchange
from rtubus.wire.messages import BROADCAST, Request

SCALE_LIFE = 10.0
"""For how long a scale that was overheard is used. An operator can change it at the panel."""
UNSCALED = "unscaled"


class Named(NamedTuple):
    """`quality` is a reading's, or "unscaled" if the point's scale has not been heard lately."""

    point: str
    value: Value | None
    quality: str
    raw: Raw


class Namer:
    def __init__(self, subjects: Mapping[int, Subject], late_window: float) -> None:
        self._profiles = {unit: each.profile for unit, each in subjects.items() if each.profile}
        self._late_window = late_window
        self._scales: defaultdict[int, dict[str, tuple[int, float]]] = defaultdict(dict)
        self._rescaled_at: dict[int, float] = {}

    def take(self, exchange: Exchange) -> tuple[Named, ...]:
        """The points that an exchange has read. Give it every exchange, in order."""
        request, answer = exchange.request, exchange.answer
        for unit in self._may_have_rescaled(exchange):
            self._scales.pop(unit, None)
            self._rescaled_at[unit] = exchange.end
        if exchange.result != "replied" or not request or not request.is_read or not answer:
            return ()
        if (profile := self._profiles.get(request.unit)) is None:
            return ()
        words, places = request.values(answer.data), _places(profile, request)
        raws = {point.name: point.to_raw(words, offset) for point, offset in places}
        known = self._scales[request.unit]
        # With no latency, it may answer an earlier try and so be older than a write.
        rescaled_at = self._rescaled_at.get(request.unit, -float("inf"))
        current = exchange.latency is not None or exchange.start > rescaled_at + self._late_window
        named = []
        for point, offset in places:
            scale = None
            if point.scaled_by in raws:
                scale = raws[point.scaled_by]
            elif current and point.scaled_by in known:
                last, heard_at = known[point.scaled_by]
                scale = last if exchange.end <= heard_at + SCALE_LIFE else None
            value, quality, raw = point.decode(
                words, offset, scale if isinstance(scale, int) else None
            )
            unscaled = point.scaled_by and scale is None and quality is Quality.ERROR
            named.append(Named(point.name, value, UNSCALED if unscaled else quality.value, raw))
        for name in _scale_names(profile) & raws.keys() if current else ():
            if isinstance(raw := raws[name], int):
                known[name] = raw, exchange.end
        return tuple(named)

    def _may_have_rescaled(self, exchange: Exchange) -> Iterator[int]:
        request, answer = exchange.request, exchange.answer
        if request is not None and not request.is_read:
            written = range(request.address, request.address + request.quantity)
            for unit, profile in self._profiles.items():
                if request.unit in (unit, BROADCAST) and _rescales(profile, written):
                    yield unit
        # Any of these may have been a write that we could not make out.
        elif exchange.result in ("noise", "other", "stray", "damaged") and answer is not None:
            size = len(answer.data)
            if size > GLITCH and (request is None or size != request.reply_size):
                yield from self._profiles


def _rescales(profile: Profile, written: range) -> bool:
    points = (point for point in profile.points.values() if point.dangerous)  # such as a reset
    risky = {address for point in points for address in point.write_addresses}
    return not (traits_of(profile).rescales | risky).isdisjoint(written)


@lru_cache(maxsize=256)
def _scale_names(profile: Profile) -> frozenset[str]:
    return frozenset(point.scaled_by for point in profile.points.values() if point.scaled_by)


@lru_cache(maxsize=4096)
def _places(profile: Profile, request: Request) -> tuple[tuple[Point, int], ...]:
    """The points that lie wholly within a read, and where. A bit field stands for its bits."""
    places = [
        (point, offset)
        for point in profile.points.values()
        if point.table.read_function == request.function and point.parent is None
        for address in point.addresses
        if 0 <= (offset := address - request.address) <= request.quantity - point.width
    ]
    return tuple(sorted(places, key=lambda place: place[1]))
