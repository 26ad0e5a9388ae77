"""From what a caller asked to write to checked `Write`s."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rtubus.bus.calls import Calls, restate
from rtubus.bus.reading import need_of
from rtubus.errors import Error, InvalidValue
from rtubus.profiles import Point, Profile, Table
from rtubus.schedule.planner import Span, plain_need
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Sample, Samples, Unit
from rtubus.schedule.writes.write import Build, Write, WriteResult
from rtubus.wire import messages


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `Device.write`."""

    priority: Priority
    force: bool = False
    latest: bool = False
    if_changed: bool = False
    verify: bool = False

    def check(self, point: Point) -> None:
        if point.dangerous and not self.force:
            what = f"{point.name} ({point.description})" if point.description else point.name
            raise InvalidValue(
                f"writing {what} can cut the link or wipe the settings, so it needs force"
            )
        if point.command and (self.latest or self.if_changed or self.verify):
            raise InvalidValue(
                f"{point.name} is a command: it is always sent, and cannot be read back, "
                "so latest, if_changed and verify do not apply"
            )
        if not point.readable and (self.if_changed or self.verify or point.bit is not None):
            raise InvalidValue(f"{point.name} cannot be read, so it cannot be compared")


def check_order(profile: Profile, names: Iterable[str]) -> None:
    """A device keeps a register's digits when its scale changes, so 150.0 would become 1500."""
    before: list[Point] = []
    for name in names:
        point = profile.point(name)
        if rescaled := [each.name for each in before if each.selector == point.name]:
            raise InvalidValue(f"put {name} first: it changes the meaning of {', '.join(rescaled)}")
        before.append(point)


def context_of(point: Point, profile: Profile, samples: Samples) -> dict[str, int]:
    """The raw values that `point.encode` wants. A bound that the device refuses to give is left
    for the device to enforce, but nothing is written on an unknown scale."""
    context = {}
    for name in point.requires:
        other = profile.point(name)
        sample = samples[need_of(other)]
        if isinstance(sample, Sample):
            raw = other.to_raw(sample.of(need_of(other)))
            if isinstance(raw, int):
                context[name] = raw
        elif name == point.selector:
            raise restate(sample, f"{sample}; without {name} nothing was written")
    return context


def point_write(
    unit: Unit, profile: Profile, point: Point, value: object, options: Options
) -> Write:
    point.check(value)
    options.check(point)
    address, bit = point.write_address, point.bit
    assert address is not None
    own = need_of(point) if point.readable else None
    needs = {need_of(profile.point(name)) for name in point.requires}
    if bit is not None and own is not None:
        needs.add(own)

    def build(samples: Samples) -> Sequence[int]:
        words = point.encode(value, context_of(point, profile, samples))
        if bit is None or own is None:
            return words
        held = samples[own]
        if isinstance(held, Error):
            raise held
        whole = int.from_bytes(point.to_bytes(held.of(own))) & ~(1 << bit) | words[0] << bit
        return point.from_bytes(whole.to_bytes(2 * point.width))

    plain = not point.command and not point.dangerous
    return Write(
        unit=unit,
        span=Span(address, address + point.width),
        build=build,
        priority=options.priority,
        coils=point.table is Table.COIL,
        function=_coil_function(profile, point),
        needs=frozenset(needs),
        own=own,
        mask=None if bit is None else point.to_words(1 << bit),
        repeatable=plain,
        mergeable=plain and bit is None and _takes_many(profile, point.table),
        latest=options.latest,
        if_changed=options.if_changed,
        verify=options.verify,
    )


def raw_writes(
    unit: Unit,
    profiles: Iterable[Profile],
    table: Table,
    address: int,
    values: Sequence[int],
    function: int | None,
    options: Options,
) -> list[Write]:
    """`profiles` are those of the declared devices that the write reaches."""
    if table not in (Table.HOLDING, Table.COIL):
        raise InvalidValue(f"the {table} table is read-only; holding and coil can be written")
    coils = table is Table.COIL
    words = messages.as_bits(values) if coils else messages.as_words(values)
    one, many = (5, 15) if coils else (6, 16)
    if function not in (None, one, many):
        raise InvalidValue(f"the {table} table is written with function {one} or {many}")
    messages.write_request(unit.number, function or many, address, words)
    if unit.number == messages.BROADCAST and (options.if_changed or options.verify):
        raise InvalidValue("a broadcast cannot be read back, so it cannot be compared")
    profile, plain = None, False
    for profile in profiles:
        points = [profile.at(table, address + index) for index in range(len(words))]
        for point in filter(None, points):
            options.check(point)
        plain = all(point and not point.command and not point.dangerous for point in points)
    if unit.number == messages.BROADCAST:
        profile, plain = None, False
    limit = len(words)
    if profile is not None and not (coils and many in profile.functions):
        limit = profile.max_write if many in profile.functions else 1
        function = function if many in profile.functions else None
    return [
        Write(
            unit=unit,
            span=span,
            build=_fixed(words[span.start - address : span.end - address]),
            priority=options.priority,
            coils=coils,
            function=function,
            own=plain_need(table.read_function, span.start, span.end - span.start),
            mergeable=plain and function is None and _takes_many(profile, table),
            latest=options.latest,
            if_changed=options.if_changed,
            verify=options.verify,
        )
        for span in split(Span(address, address + len(words)), limit, profile, table)
    ]


def split(span: Span, limit: int, profile: Profile | None, table: Table) -> list[Span]:
    """Cut `span` into pieces of at most `limit`, never inside a value that fits in one."""
    pieces = []
    start = span.start
    while span.end - start > limit:
        end = start + limit
        point = profile.at(table, end) if profile else None
        for first in (*point.addresses, *point.write_addresses) if point else ():
            if point and start < first < end < first + point.width:
                end = first
        pieces.append(Span(start, end))
        start = end
    return [*pieces, Span(start, span.end)]


def outcome(writes: Sequence[Write], names: Sequence[str]) -> list[WriteResult]:
    """The results, or the first failure, saying what was written before it."""
    results: list[WriteResult] = []
    for write, name in zip(writes, names, strict=True):
        if not isinstance(write.result, WriteResult):
            assert write.result is not None
            text = f"{name}: {write.result}" if name else str(write.result)
            if len(writes) > 1:
                before, after = names[: len(results)], names[len(results) + 1 :]
                text += f". Written before it: {', '.join(before) or 'nothing'}"
                shared = {n for n, w in zip(names, writes, strict=True) if w.result is write.result}
                if unsure := [name for name in after if name in shared]:
                    text += f". The same holds for: {', '.join(unsure)}"
                # With `latest`, a write can give way to one that fails after the rest have gone.
                went = {n for n, w in zip(names, writes, strict=True) if _succeeded(w)}
                if written := [name for name in after if name in went]:
                    text += f". Written after it: {', '.join(written)}"
                if unsent := [name for name in after if name not in shared | went]:
                    text += f". Not sent: {', '.join(unsent)}"
            raise restate(write.result, text)
        results.append(write.result)
    return results


def _succeeded(write: Write) -> bool:
    return isinstance(write.result, WriteResult)


def _fixed(words: Sequence[int]) -> Build:
    return lambda samples: words


def _takes_many(profile: Profile | None, table: Table) -> bool:
    return profile is not None and (15 if table is Table.COIL else 16) in profile.functions


def _coil_function(profile: Profile, point: Point) -> int | None:
    return 15 if point.table is Table.COIL and 5 not in profile.functions else None


def broadcast_write(
    calls: Calls,
    everyone: Unit,
    profile: Profile,
    declared: list[tuple[Unit, Profile]],
    name: str,
    value: object,
    options: Options,
    what: str,
) -> Write:
    """Once it has its place among the writes, it reads from each listener the scale and the
    limits that the value depends on. `what` begins the message if those refuse the value."""
    point = profile.point(name)
    point.check(value)
    options.check(point)
    if not profile.broadcast:
        raise InvalidValue(f"{profile.name} devices do not obey broadcasts")
    if point.bit is not None:
        raise InvalidValue(
            "one bit cannot be broadcast: the rest of its register differs by device"
        )
    listeners = [(unit, other) for unit, other in declared if other.broadcast]
    if point.selector and not listeners:
        raise InvalidValue(f"its scale depends on {point.selector}: declare the devices first")
    address = _common_address(point, name, listeners)

    began = calls.runner.now()
    words = (0,) * point.width if listeners else point.encode(value)
    profiles = [other for _, other in listeners]
    write = raw_writes(everyone, profiles, point.table, address, words, None, options)[0]

    async def prepare() -> None:
        nonlocal words
        for index, (unit, other) in enumerate(listeners):
            theirs = other.point(name)
            needs = frozenset(need_of(other.point(required)) for required in theirs.requires)
            samples = await calls.read(unit, needs, calls.runner.writes.urgency)
            try:
                encoded = theirs.encode(value, context_of(theirs, other, samples))
            except Error as error:
                text = f"{what}: not broadcast, because of {unit.name}: {error}"
                raise restate(error, text) from None
            if index and encoded != words:
                raise InvalidValue(
                    f"{what}: not broadcast: {value!r} is {list(words)} in the registers of "
                    f"{listeners[0][0].name} but {list(encoded)} in those of {unit.name}"
                )
            words = encoded

    def build(samples: Samples) -> tuple[int, ...]:
        for unit, other in listeners:
            if other.point(name).selector and unit.rescaled_at > began:
                raise InvalidValue(
                    f"not broadcast: the scale of {unit.name} was written after it was read; "
                    "write the value again"
                )
        return words

    write.prepare, write.build = prepare, build
    return write


def _common_address(point: Point, name: str, listeners: list[tuple[Unit, Profile]]) -> int:
    def dissenters(address: int) -> list[str]:
        return [
            f"{unit.name} ({other.name})"
            for unit, other in listeners
            if name not in other
            or other.at(point.table, address) is not other.point(name)
            or address not in other.point(name).write_addresses
        ]

    address = min(point.write_addresses, key=lambda address: len(dissenters(address)))
    if others := dissenters(address):
        raise InvalidValue(
            f"not broadcast: address 0x{address:04X} means something else to {', '.join(others)}"
        )
    return address
