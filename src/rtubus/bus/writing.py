"""From named points and their values to checked `Write`s."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import or_
from typing import Any, Self

from rtubus.bus.checks import flag
from rtubus.bus.needs import need_of, probe_need, raw_read
from rtubus.errors import Error, InvalidValue, restate
from rtubus.profiles import Point, Profile, Table
from rtubus.schedule.planner import Need, Span
from rtubus.schedule.priority import Priority, as_priority
from rtubus.schedule.unit import Sample, Samples, Unit
from rtubus.schedule.writes.write import Build, Write, is_not_ready, words_of
from rtubus.wire import messages

WHOLE = 0xFFFF


@dataclass(frozen=True)
class WriteOptions:
    """See `Device.write`."""

    priority: Priority
    force: bool
    latest: bool
    if_changed: bool
    verify: bool

    @classmethod
    def checked(cls, priority: Priority, **flags: bool) -> Self:
        return cls(as_priority(priority), **{name: flag(name, on) for name, on in flags.items()})

    def check_force(self, point: Point) -> None:
        if point.dangerous and not self.force:
            what = f"{point.name} ({point.description})" if point.description else point.name
            raise InvalidValue(
                f"writing {what} can cut the link or wipe the settings, so it needs force"
            )

    def check(self, point: Point) -> None:
        self.check_force(point)
        if point.command and (self.latest or self.if_changed or self.verify):
            raise InvalidValue(
                f"{point.name} is a command: it is always sent, and cannot be read back, "
                "so latest, if_changed and verify do not apply"
            )
        if self.if_changed or self.verify:
            if not point.readable:
                raise InvalidValue(f"{point.name} cannot be read, so it cannot be compared")
            if point.clears_on_read:
                raise InvalidValue(f"{point.name} clears when read, so it cannot be compared")

    def make(self, unit: Unit, span: Span, build: Build, **details: Any) -> Write:
        return Write(
            unit=unit,
            span=span,
            build=build,
            priority=self.priority,
            latest=self.latest,
            if_changed=self.if_changed,
            verify=self.verify,
            **details,
        )


class Requirements:
    """What must be read from a unit before some points can be encoded: scales and bounds."""

    def __init__(self, unit: Unit, profile: Profile, points: Sequence[Point]) -> None:
        self._unit = unit
        self._selectors = {point.selector for point in points}
        names = dict.fromkeys(name for point in points for name in point.requires)
        required = [profile.point(name) for name in names]
        self._required = {point: need_of(point) for point in required if point not in points}
        self.needs = frozenset(self._required.values())

    def context(self, samples: Samples) -> dict[str, int]:
        """The raw values that `Point.encode` wants. A bound that the device will not give is left
        for the device to enforce, but nothing is written on an unknown scale."""
        context = {}
        for point, need in self._required.items():
            sample = samples[need]
            if isinstance(sample, Sample):
                if isinstance(raw := point.to_raw(sample.of(need)), int):
                    context[point.name] = raw
            elif point.name in self._selectors or is_not_ready(self._unit, sample):
                raise restate(sample, f"{sample}; without {point.name} nothing was written")
        return context


def check_order(profile: Profile, names: Iterable[str]) -> None:
    """A device keeps a register's digits when its scale changes, so 150.0 would become 1500."""
    scaled: dict[str | None, list[str]] = {}
    for name in names:
        point = profile.point(name)
        if rescaled := scaled.get(point.name):
            raise InvalidValue(f"put {name} first: it changes the meaning of {', '.join(rescaled)}")
        scaled.setdefault(point.selector, []).append(point.name)


def by_write(profile: Profile, names: Iterable[str]) -> list[list[str]]:
    """The names, a list for each write. Those of one block go together, in the last one's place."""
    writes: dict[object, list[str]] = {}
    for name in names:
        key = profile.point(name).block or name
        writes[key] = [*writes.pop(key, ()), name]
    return list(writes.values())


def point_write(
    unit: Unit, profile: Profile, values: Mapping[str, object], options: WriteOptions
) -> Write:
    """The write of one point, or of several in one block. Whatever else its registers hold is read
    and sent back."""
    points = [profile.point(name) for name in values]
    for point, value in zip(points, values.values(), strict=True):
        point.check(value)
        options.check(point)
        for field in _fields_in(profile, point):
            options.check_force(field)
    first, block = points[0], points[0].block
    starts = [next(a for a in p.write_addresses if not block or a in block) for p in points]
    span = Span(block.start, block.stop) if block else Span(starts[0], starts[0] + first.width)
    places = [
        slice(start - span.start, start - span.start + point.width)
        for point, start in zip(points, starts, strict=True)
    ]
    mask = [0] * (span.end - span.start)
    for point, place in zip(points, places, strict=True):
        mask[place] = map(or_, mask[place], point.mask or (WHOLE,) * point.width)
    if block:
        own = block_needs(profile, span, mask, options)
    else:
        own = (need_of(first),) if first.readable and not first.clears_on_read else ()
    rest = own if min(mask) < WHOLE else ()
    if min(mask) < WHOLE and not own:
        raise InvalidValue(f"{first.name} cannot be read, so the bits beside it cannot be kept")
    requirements = Requirements(unit, profile, points)

    def build(samples: Samples) -> Sequence[int]:
        context, words = requirements.context(samples), words_to_keep(samples, rest, span)
        for _ in range(2 if block else 1):  # the second time, each is bounded by all the others
            for point, place, value in zip(points, places, values.values(), strict=True):
                encoded = point.encode(value, context)
                words[place] = point.merge(words[place], encoded) if point.mask else encoded
                if block and isinstance(raw := point.to_raw(words[place]), int):
                    context[point.name] = raw
        return words

    plain = not any(point.command or point.dangerous for point in points)
    return options.make(
        unit,
        span,
        build,
        coils=first.table is Table.COIL,
        function=function_for(profile, first),
        needs=requirements.needs.union(rest),
        own=own,
        mask=tuple(mask) if rest else None,
        unlock=unlock_request(unit, first),
        probe=probe_need(profile, first.table, span.start),
        repeatable=plain,
        mergeable=plain and not rest and may_merge(profile, first),
    )


def block_needs(
    profile: Profile, block: Span, mask: Sequence[int], options: WriteOptions
) -> tuple[Need, ...]:
    """The reads of a block, if it can be read. `mask` has the bits that are to be written, and the
    write is refused if the others cannot safely be sent back."""
    readable = profile.readable(Table.HOLDING).issuperset(range(*block))
    left_out: dict[Point, None] = {}
    for address, bits in zip(range(*block), mask, strict=True):
        for point in profile.all_at(Table.HOLDING, address):
            if point.writable and not any(a <= address < a + point.width for a in point.addresses):
                readable = False  # a read of this address gives something else, or nothing
            if point.writable and not bits:
                left_out[point] = None
    where = f"0x{block.start:04X} to 0x{block.end - 1:04X} are written as one block"
    if commands := [point.name for point in left_out if point.command]:
        raise InvalidValue(f"{where}, which would also start {', '.join(commands)}; give that too")
    if not options.force and (risky := [point.name for point in left_out if point.dangerous]):
        raise InvalidValue(f"{where}, which would also write {', '.join(risky)}, so it needs force")
    if readable:
        return raw_read(profile, Table.HOLDING, block.start, block.end - block.start).in_order
    if min(mask) < WHOLE:
        names = ", ".join(point.name for point in left_out) or "all its registers"
        raise InvalidValue(f"{where} and cannot be read, so the same call must give {names}")
    if options.if_changed or options.verify:
        raise InvalidValue(f"{where} and cannot be read, so they cannot be compared")
    return ()


def words_to_keep(samples: Samples, rest: tuple[Need, ...], span: Span) -> list[int]:
    """What a write of `span` starts from: the device's own words, if it sets only some."""
    words = words_of(samples, rest) if rest else [0] * (span.end - span.start)
    if isinstance(words, Error):
        raise words
    return words


def function_for(profile: Profile, point: Point) -> int | None:
    """The function that the point insists on, if any."""
    if point.table is Table.COIL:
        return None if messages.WRITE_COIL in profile.functions else messages.WRITE_COILS
    return messages.WRITE_REGISTERS if point.block else point.write_function


def may_merge(profile: Profile, point: Point) -> bool:
    """Whether the point may be written in one frame with its neighbours."""
    many = messages.WRITE_COILS if point.table is Table.COIL else messages.WRITE_REGISTERS
    alone = point.block or point.unlock or point.write_function == messages.WRITE_REGISTER
    return many in profile.functions and not alone


def unlock_request(unit: Unit, point: Point) -> messages.Request | None:
    if (unlock := point.unlock) is None:
        return None
    return messages.write_request(unit.number, unlock.function, unlock.address, unlock.words)


def _fields_in(profile: Profile, point: Point) -> list[Point]:
    """The fields that a write of a whole register sets with it."""
    starts = () if point.mask else point.write_addresses
    addresses = (address for start in starts for address in range(start, start + point.width))
    return [each for a in addresses for each in profile.all_at(point.table, a) if each.field]
