"""The registers that a point, or a raw read, needs from the line.

Needs are compared by identity, and the caches here only let equal reads share frames and plans.
They can forget, so whoever asks for a need keeps it to look up its sample, and never asks again.
"""

from functools import lru_cache
from typing import NamedTuple

from rtubus.bus.checks import as_table
from rtubus.profiles import Point, Profile, Table
from rtubus.schedule.planner import Need, Span, plain_need
from rtubus.wire import messages


@lru_cache(maxsize=16384)
def _shared(function: int, spans: tuple[Span, ...], once: bool, phase: int) -> Need:
    return Need(function, spans, once=once, phase=phase)


def need_of(point: Point, phase: int = 0) -> Need:
    """The point's registers, at any of its addresses."""
    spans = tuple(Span(address, address + point.width) for address in point.addresses)
    return _shared(point.table.read_function, spans, point.clears_on_read, phase)


class RawRead(NamedTuple):
    """The needs of a read by address: `in_order`, and as the scheduler takes them."""

    in_order: tuple[Need, ...]
    needs: frozenset[Need]
    clears: bool


@lru_cache(maxsize=16384, typed=True)
def raw_read(profile: Profile | None, table: Table | str, address: int, count: int) -> RawRead:
    """Check a read, and split it to fit a declared device."""
    table = as_table(table)
    function = table.read_function
    messages.check_range(address, count)
    messages.check_count(function, count)
    limit = profile.max_read if profile and function >= messages.READ_HOLDING else count
    clearing = profile.clearing(table) if profile else frozenset()
    needs = tuple(
        plain_need(function, span.start, span.end - span.start)
        if clearing.isdisjoint(range(*span))
        else Need(function, (span,), once=True)
        for span in split(Span(address, address + count), limit, profile, table)
    )
    return RawRead(needs, frozenset(needs), any(need.once for need in needs))


def probe_need(profile: Profile | None, table: Table, address: int) -> Need | None:
    """A harmless read in place of one at `address`, if that is not documented as one."""
    if profile is None or address in profile.readable(table):
        return None
    return _harmless_read(profile)


@lru_cache(maxsize=256)
def _harmless_read(profile: Profile) -> Need:
    for point in profile.points.values():
        if point.readable and not point.clears_on_read:
            return need_of(point)
    clearing = profile.clearing(Table.HOLDING)  # a refusal shows an echo as well as a value does
    address = next(address for address in range(len(clearing) + 1) if address not in clearing)
    return plain_need(messages.READ_HOLDING, address, 1)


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
