"""Asking a unit something else, to tell its trouble from that of one request."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from rtubus.errors import Error
from rtubus.schedule.planner import Frame, Need, Span, plain_need
from rtubus.schedule.unit import Unit
from rtubus.schedule.work import Transfer, Work
from rtubus.wire.jobs import Report
from rtubus.wire.messages import READ_COILS, READ_HOLDING, WRITE_COIL, WRITE_COILS

MOST_PROBES = 4
"""How many other reads a unit must leave unanswered before it is offline."""


class Probe(Transfer):
    """Reads the `frames` in turn until one is answered, while the transfer `held` waits for that.

    Only the fact of a reply is used and never its values, so the late-reply guard lets it pass.
    `Retries` acts on its reports.
    """

    is_probe = may_widen = True

    def __init__(self, held: Transfer, frames: list[Frame]) -> None:
        super().__init__(held, held.request)
        self.held, self.frames = held, frames[1:]
        self.ask(frames[0])

    @property
    def holds_unit(self) -> bool:
        return self.held.holds_unit

    @property
    def wanted(self) -> bool:
        return True

    def succeed(self, report: Report, now: float) -> None:
        assert self.frame is not None
        self.unit.read_well(self.frame, now)

    def fail(self, error: Error, now: float) -> None:
        self.held.fail(error, now)

    def dissolve(self) -> Sequence[Work]:
        return [self]


def other_reads(transfer: Transfer) -> list[Frame]:
    """Harmless reads that the unit would answer if only some of its addresses are at fault, the
    likeliest first. A read of an undeclared address might clear it, so those are only made where
    they are polled anyway, or are part of the request."""
    unit, request = transfer.unit, transfer.request
    span = Span(request.address, request.address + request.quantity)
    table = READ_COILS if request.function in (WRITE_COIL, WRITE_COILS) else READ_HOLDING
    function = request.function if request.is_read else table
    polled, good = _polled(unit), unit.last_good
    shorter = good is not None and good.count < request.quantity

    def apart(frame: Frame) -> bool:
        return frame.function != function or not frame.span.overlaps(span)

    def served_before(frame: Frame) -> bool:
        readable = unit.traits.readable.get(frame.function, frozenset())
        harmless = frame.needs <= set(polled) or readable.issuperset(range(*frame.span))
        return harmless and (shorter or apart(frame))

    proven = filter(served_before, _frames(unit, _in_order(good.needs if good else ())))
    own = _in_order(transfer.frame.needs) if transfer.frame and transfer.repeatable else []
    parts = [frame for frame in _frames(unit, own) if frame.count < request.quantity]
    outside = list(islice(filter(apart, _frames(unit, polled)), MOST_PROBES))
    if not outside and len(parts) < 2:
        outside = list(islice(filter(apart, _frames(unit, _declared(unit))), 1))
    # Bad addresses tend to lie together, so both ends of each group come before its middle.
    ends = chain(islice(proven, 1), parts[:1], parts[-1:], outside[:1], outside[-1:])
    frames = {(each.function, each.span): each for each in chain(ends, parts, outside)}
    return list(frames.values())[:MOST_PROBES]


def varied_read(unit: Unit) -> list[Frame]:
    """Each time that this is asked of an offline unit, another of the things polled from it."""
    polled = _polled(unit)
    if len(polled) < 2:
        return []
    turn = unit.health.probes % len(polled)
    return list(islice(_frames(unit, polled[turn:] + polled[:turn]), 1))


def read_outside(unit: Unit, addresses: frozenset[int]) -> list[Frame]:
    frames = _frames(unit, _declared(unit))
    return next(([frame] for frame in frames if frame.span.start not in addresses), [])


def _polled(unit: Unit) -> list[Need]:
    return _in_order({need for needs in unit.polled for need in needs})


def _declared(unit: Unit) -> Iterator[Need]:
    for function, addresses in sorted(unit.traits.readable.items(), key=lambda item: -item[0]):
        for address in sorted(addresses):
            yield plain_need(function, address, 1)


def _in_order(needs: Iterable[Need]) -> list[Need]:
    return sorted(needs, key=lambda need: (need.function, need.spans, need.phase))


def _frames(unit: Unit, needs: Iterable[Need]) -> Iterator[Frame]:
    """A frame for each need that is not known to fail."""
    for need in needs:
        if not need.once and (frame := unit.planner.one_frame(frozenset([need]))) is not None:
            yield frame
