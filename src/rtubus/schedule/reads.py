"""Reads and polls, and the frames that they share."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

from rtubus.errors import Error, Refused
from rtubus.schedule.demands import Demand, Poll
from rtubus.schedule.dispatch import Dispatcher
from rtubus.schedule.lanes import URGENT_CALLS, Heap
from rtubus.schedule.overload import Overload
from rtubus.schedule.planner import Frame, Need
from rtubus.schedule.unit import Sample, Unit
from rtubus.schedule.work import Transfer, Work
from rtubus.wire.jobs import Report
from rtubus.wire.messages import read_request

log = logging.getLogger("rtubus")

NEIGHBOURS = 128
"""How many of a unit's waiting reads are looked at for sharing a frame."""
MERGE_MISSES = 6
FAIR_FOR = 5.0
"""For how long after a missed period a lane shares its time by what each poll has had."""


class Piece(Work):
    """One frame's worth of a demand."""

    __slots__ = ("alone", "demand", "frame", "reads")

    def __init__(self, reads: "Reads", demand: Demand, frame: Frame, key: float) -> None:
        super().__init__(demand.unit, demand.lane, key)
        self.reads, self.demand, self.frame = reads, demand, frame
        self.alone = False

    def open(self, now: float) -> Transfer | None:
        return None if self.demand.cancelled else self.reads.gather(self, now)

    def fail(self, error: Error, now: float) -> None:
        self.reads.settle(self, error, now)


class _Read(Transfer):
    """A frame on its way, and the pieces that it serves. The first of them opened it."""

    frame: Frame

    def __init__(self, frame: Frame, pieces: list[Piece]) -> None:
        first, (start, end) = pieces[0], frame.span
        super().__init__(first, read_request(first.unit.number, frame.function, start, end - start))
        self.reads, self.frame, self.pieces = first.reads, frame, pieces
        self.prompt = first.demand.prompt
        for piece in pieces[1:]:
            self.prompt |= piece.demand.prompt
        self.may_widen = not first.alone and not frame.once
        self.version = self.unit.version
        if frame.once:
            self.repeatable, self.strict = False, True

    @property
    def wanted(self) -> bool:
        return not all(piece.demand.cancelled for piece in self.pieces)

    def succeed(self, report: Report, now: float) -> None:
        self.unit.read_well(self.frame, now)
        self.reads.under_way[self.unit].remove(self)
        sample = Sample(self.frame, self.request.values(report.data), report.first, self.asked)
        if self.frame.once and not self.wanted:
            text = "%s: %s: it clears when read, and its caller had gone; it held %s"
            log.warning(text, self.unit.label, self.request, list(sample.values))
        elif self.version == self.unit.version and not self.frame.once:
            self.unit.remember(sample)
        for piece in self.pieces:
            if isinstance(piece.demand, Poll):
                piece.demand.sent = report.sent
            self.reads.settle(piece, sample, now)

    def fail(self, error: Error, now: float) -> None:
        self.reads.under_way[self.unit].remove(self)
        replan, span = self.unit.read_refused(self.frame, error, now), self.frame.span
        for piece in self.pieces:
            if replan:
                self.reads.replan(piece, now)
            elif isinstance(error, Refused) and not self.was_busy and piece.frame.span != span:
                piece.alone = True  # the refusal may be another caller's
                self.reads.put_back(piece)
            else:
                self.reads.settle(piece, error, now)

    def dissolve(self) -> Sequence[Work]:
        self.reads.under_way[self.unit].remove(self)
        for piece in self.pieces:
            self.reads.put_back(piece)
        return self.pieces


class Reads:
    """Owns every read and poll of a line. It cuts each into pieces of one frame, hands those to
    the dispatcher, lets pieces share a frame when one has its turn, and keeps the polls' rhythm."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self.polls: defaultdict[Unit, list[Poll]] = defaultdict(list)
        self.under_way: defaultdict[Unit, list[_Read]] = defaultdict(list)
        self.overload = Overload(dispatcher.settings.name, dispatcher.meter)
        self._waiting: defaultdict[Unit, dict[Work, Piece]] = defaultdict(dict)
        self._sleeping: Heap[Poll] = Heap()

    def submit(self, demand: Demand, now: float) -> None:
        if isinstance(demand, Poll):
            demand.due = now
            self.polls[demand.unit].append(demand)
            demand.unit.polled.append(demand.needs)
            self._release(demand, now)
        else:
            self._start(demand, now, now)

    def cancel(self, demand: Demand) -> None:
        demand.cancelled = True
        for piece in demand.pieces:
            piece.ticket = 0
            self._waiting[demand.unit].pop(piece, None)
            self._dispatcher.reorder = True
        if isinstance(demand, Poll):
            demand.ticket = 0
            self.polls[demand.unit].remove(demand)
            demand.unit.polled.remove(demand.needs)

    def advance(self, now: float) -> float:
        """Release the polls that are due, and return when the next is."""
        if not self._sleeping.rows:
            return math.inf
        if (first := self._sleeping.first_key()) > now:
            return first
        due = []
        while self._sleeping.first_key() <= now:
            due.append(self._sleeping.pop())
        for poll in due:
            self._release(poll, now)
        return self._sleeping.first_key()

    def wake(self, unit: Unit, now: float) -> None:
        """Have the unit's polls run now, whatever they were waiting for."""
        for poll in self.polls[unit]:
            if not poll.pieces:
                self._sleep(poll, now)

    def run_now(self, poll: Poll, now: float) -> None:
        """Give a poll an extra round, after the one that is under way. It keeps its grid."""
        if poll.ticket and not poll.unit.health.offline:
            self._sleep(poll, now)
        elif not poll.ticket:
            poll.again = True

    # A demand's pieces

    def _release(self, poll: Poll, now: float) -> None:
        poll.ticket, poll.sent, poll.retries = 0, -math.inf, poll.unit.retries
        poll.key = self._deadline(poll, now) if poll.period else poll.due
        self._start(poll, poll.key, now)

    def _deadline(self, poll: Poll, now: float) -> float:
        start = self._dispatcher.clock(poll.lane, now) - (now - poll.due)
        if poll.recent and now < self.overload.last_miss(poll.lane) + FAIR_FOR:
            # In overload a poll is owed the turns that it lost, so that all stretch alike.
            start = max(min(start, poll.key), start - FAIR_FOR)
        return start + poll.period

    def _start(self, demand: Demand, key: float, now: float) -> None:
        error = self._dispatcher.barred(demand.unit, now)
        if error is None:
            demand.samples = {}
            # A probe needs a frame, even if it is for a point that the unit is known to lack.
            insist = not isinstance(demand, Poll) or demand.unit.health.offline
            self._split(demand, demand.needs, key, now, insist=insist)
        else:
            demand.samples = dict.fromkeys(demand.needs, error)
        if not demand.pieces:
            self._finish(demand, now)

    def _split(
        self, demand: Demand, needs: frozenset[Need], key: float, now: float, *, insist: bool
    ) -> None:
        for frame in demand.unit.plan(needs, demand.samples, now, insist=insist):
            piece = Piece(self, demand, frame, key)
            demand.pieces.append(piece)
            if not (demand.joins and self._join(piece)):
                self._waiting[demand.unit][piece] = piece
                self._dispatcher.submit(piece)

    def _join(self, piece: Piece) -> bool:
        for read in self.under_way[piece.unit]:
            fresh = read.version == piece.unit.version and not read.frame.once
            if fresh and read.lane <= piece.lane and piece.frame.needs <= read.frame.needs:
                read.pieces.append(piece)
                return True
        return False

    def replan(self, piece: Piece, now: float) -> None:
        if not piece.demand.cancelled:
            self._split(piece.demand, piece.frame.needs, piece.key, now, insist=False)
            self._retire(piece, now)

    def put_back(self, piece: Piece) -> None:
        if not piece.demand.cancelled:
            self._waiting[piece.unit][piece] = piece
            self._dispatcher.requeue(piece)

    def settle(self, piece: Piece, result: Sample | Error, now: float) -> None:
        self._waiting[piece.unit].pop(piece, None)
        if not piece.demand.cancelled:
            piece.demand.samples.update(dict.fromkeys(piece.frame.needs, result))
            self._retire(piece, now)

    def _retire(self, piece: Piece, now: float) -> None:
        piece.demand.pieces.remove(piece)
        if not piece.demand.pieces:
            self._finish(piece.demand, now)

    def _finish(self, demand: Demand, now: float) -> None:
        demand.deliver(demand.samples)
        if isinstance(demand, Poll):
            self._rearm(demand, now)

    # A poll's rhythm

    def _rearm(self, poll: Poll, now: float) -> None:
        missed = poll.end_round(now)
        if missed or self.overload.active:
            self.overload.round_ended(poll, missed, now)
        if self._dispatcher.port_error is not None:
            poll.recent.clear()
        elif poll.unit.health.offline:
            poll.recent.clear()
            self._sleep(poll, poll.unit.health.probe_at)
        elif poll.again:
            self._sleep(poll, now)
        else:
            self._sleeping.push(poll.due, poll)
        poll.again = False

    def _sleep(self, poll: Poll, until: float) -> None:
        """Have the poll run at a time that is off its grid, which it keeps."""
        poll.due = until - (until - poll.due) % poll.period if poll.period else until
        self._sleeping.push(until, poll)

    # Sharing frames

    def gather(self, first: Piece, now: float) -> Transfer:
        """The frame for `first`, widened to serve other reads wherever that saves line time."""
        unit, frame, pieces = first.unit, first.frame, [first]
        waiting = self._waiting[unit]
        waiting.pop(first, None)
        may_widen = not first.alone and first.lane != URGENT_CALLS
        if may_widen and len(unit.polled) > isinstance(first.demand, Poll):
            self._invite(first, now)
        if waiting and not frame.once:
            frame = self._share(pieces, waiting, may_widen)
        read = _Read(frame, pieces)
        self.under_way[unit].append(read)
        return read

    def _share(self, pieces: list[Piece], waiting: dict[Work, Piece], may_widen: bool) -> Frame:
        """Move to `pieces` those that can share a frame with its one, and give that frame."""
        first = pieces[0]
        unit, frame = first.unit, first.frame
        others = [
            piece
            for piece in islice(waiting.values(), NEIGHBOURS)
            if piece.demand is not first.demand
            and piece.frame.function == frame.function
            and _is_next(piece)
        ]
        others.sort(key=lambda piece: abs(piece.frame.span.start - first.frame.span.start))
        misses = 0
        for piece in others:
            if not piece.frame.needs <= frame.needs:
                if piece.alone or not may_widen or misses >= MERGE_MISSES:
                    continue
                merged = unit.planner.one_frame(frame.needs | piece.frame.needs)
                misses = 0 if merged else misses + 1
                if merged is None:
                    continue
                frame = merged
            elif piece.alone:
                continue
            piece.ticket = 0
            del waiting[piece]
            pieces.append(piece)
        return frame

    def _invite(self, first: Piece, now: float) -> None:
        """Release the unit's polls that are nearly due, if they can share the frame."""
        planner = first.unit.planner
        for poll in self.polls[first.unit]:
            if poll.ticket and poll.is_nearly_due(now):
                frames = planner.plan(poll.needs).frames
                if any(planner.one_frame(first.frame.needs | frame.needs) for frame in frames):
                    self._release(poll, now)


def _is_next(piece: Piece) -> bool:
    """Whether no piece of its demand must be read before it."""
    first = piece.demand.pieces[0]
    return first is piece or (isinstance(first, Piece) and first.frame.phase >= piece.frame.phase)
