"""From addresses and words to checked `Write`s, which respect what a declared device demands."""

from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import groupby

from rtubus.bus.needs import probe_need, raw_read, split
from rtubus.bus.writing import (
    WHOLE,
    WriteOptions,
    block_needs,
    may_merge,
    unlock_request,
    words_to_keep,
)
from rtubus.errors import InvalidValue
from rtubus.profiles import Profile, Table
from rtubus.schedule.planner import Span
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Samples, Unit
from rtubus.schedule.writes.write import Write
from rtubus.wire import messages

_ONLY_ASKING = (b"\x07", b"\x08\x00\x00", b"\x0b", b"\x0c", b"\x11", b"\x14", b"\x2b\x0e")
"""How the standard requests begin that change nothing: status, loopback, counters, event log,
server id, file records and device identification."""


def raw_writes(
    unit: Unit,
    profile: Profile | None,
    table: Table,
    address: int,
    values: Sequence[int] | int,
    function: int | None,
    options: WriteOptions,
) -> list[Write]:
    """The frames for `Bus.write`. Whether it may touch those registers is for `check_registers`."""
    if table not in (Table.HOLDING, Table.COIL):
        raise InvalidValue(f"the {table} table is read-only; holding and coil can be written")
    if isinstance(values, bytes | bytearray | memoryview | Mapping | Set):
        raise InvalidValue(f"values are a list of whole numbers, not {type(values).__name__}")
    values = list(values) if isinstance(values, Iterable) else [values]
    coils = table is Table.COIL
    words = messages.as_bits(values) if coils else messages.as_words(values)
    one, many = (5, 15) if coils else (6, 16)
    if function is not None and not (isinstance(function, int) and function in (one, many)):
        raise InvalidValue(f"the {table} table is written with function {one} or {many}")
    messages.write_request(unit.number, function or many, address, words)
    if unit.is_broadcast and (options.if_changed or options.verify):
        raise InvalidValue("a broadcast cannot be read back, so it cannot be compared")
    spans = [Span(address, address + len(words))]
    if profile is not None:
        function = function if many in profile.functions else None
        spans = _frames(profile, table, spans[0], many)
    writes = []
    for span in spans:
        some = words[span.start - address : span.end - address]
        writes.append(_write(unit, profile, table, span, some, function, options))
    return writes


def check_registers(profiles: Iterable[Profile], write: Write, options: WriteOptions) -> None:
    """Refuse a write that `options` do not allow on some device that it reaches."""
    table = Table.COIL if write.coils else Table.HOLDING
    for profile in dict.fromkeys(profiles):
        for index, address in enumerate(range(*write.span)):
            point = profile.at(table, address)
            if point is not None and (write.mask is None or write.mask[index]):
                options.check(point)


def other_write(unit: Unit, profile: Profile | None, pdu: bytes, priority: Priority) -> Write:
    """A function that rtubus does not know, which takes its turn like a write."""
    try:
        if not isinstance(pdu, Iterable):
            raise TypeError
        pdu = bytes(pdu)
    except (TypeError, ValueError):
        raise InvalidValue(f"a request is bytes, such as b'\\x11', and not {pdu!r}") from None
    return Write(
        unit=unit,
        span=Span(0, 0),
        build=lambda samples: (),
        priority=priority,
        other=messages.other_request(unit.number, pdu),
        changes=not pdu.startswith(_ONLY_ASKING),
        probe=probe_need(profile, Table.HOLDING, 0),
    )


def _frames(profile: Profile, table: Table, span: Span, many: int) -> list[Span]:
    """Cut `span` where the way of writing changes, and to the device's frame limit."""

    def way(address: int) -> object:
        point = profile.at(table, address)
        if block := _block_at(profile, table, address):
            return block
        if point is not None and point.write_function == messages.WRITE_REGISTER:
            return address
        return point.unlock if point else None

    limit = 1
    if many in profile.functions:
        limit = span.end - span.start if table is Table.COIL else profile.max_write
    runs = [list(run) for _, run in groupby(range(*span), way)]
    return [cut for run in runs for cut in split(Span(run[0], run[-1] + 1), limit, profile, table)]


def _write(
    unit: Unit,
    profile: Profile | None,
    table: Table,
    span: Span,
    words: Sequence[int],
    function: int | None,
    options: WriteOptions,
) -> Write:
    own = raw_read(profile, table, span.start, len(words)).in_order
    write = options.make(
        unit, span, lambda samples: words, coils=table is Table.COIL, function=function, own=own
    )
    if profile is None:
        return write
    if block := _block_at(profile, table, span.start):
        _fill_block(write, profile, block, words, options)
    points = [profile.at(table, address) for address in range(*write.span)]
    for point in filter(None, points):
        write.unlock = write.unlock or unlock_request(unit, point)
        write.function = point.write_function or write.function
    write.probe = probe_need(profile, table, write.span.start)
    write.mergeable = function is None and all(
        point and not point.command and not point.dangerous and may_merge(profile, point)
        for point in points
    )
    return write


def _fill_block(
    write: Write, profile: Profile, block: range, words: Sequence[int], options: WriteOptions
) -> None:
    """Widen a write to the block that it lies in, reading what it does not give."""
    given, span = range(*write.span), Span(block.start, block.stop)
    mask = tuple(WHOLE if address in given else 0 for address in block)
    write.own = block_needs(profile, span, mask, options)
    rest = write.own if 0 in mask else ()

    def build(samples: Samples) -> Sequence[int]:
        whole = words_to_keep(samples, rest, span)
        whole[given.start - block.start : given.stop - block.start] = words
        return whole

    write.span, write.build, write.function = span, build, messages.WRITE_REGISTERS
    if rest:
        write.mask, write.needs = mask, frozenset(rest)


def _block_at(profile: Profile, table: Table, address: int) -> range | None:
    blocks = profile.blocks if table is Table.HOLDING else ()
    return next((block for block in blocks if address in block), None)
