"""One unit's writes. They reach the wire in the order submitted, one frame at a time.

The queue's state is that of the write at its front, with any that share its frame:

| State     | Frames in this state             | Then                                          |
|-----------|----------------------------------|-----------------------------------------------|
| WAITING   | None                             | PREPARING or SENDING, when its turn comes     |
| PREPARING | Reads of what the value depends  | SENDING, or UNLOCKED after an unlock write    |
|           | on, an echo probe, an unlock     |                                               |
| UNLOCKED  | None, for anyone, to this unit   | SENDING                                       |
| SENDING   | The write, through all its tries | VERIFYING if that was asked for, else it ends |
| VERIFYING | Reads of what was written        | It ends                                       |

A frame that is recalled unsent restores the state before it. A write may also end before it is
sent: cancelled, invalid, unchanged, superseded or failed. The next one starts from WAITING, and so
does one that was delayed until what was read for it is too old.
"""

import math
from collections.abc import Callable
from enum import Enum, auto

from rtubus.errors import BadReply, Error, NoReply, OutcomeUnknown, Overloaded, Refused, restate
from rtubus.schedule.dispatch import Dispatcher
from rtubus.schedule.lanes import CALL, LAST_IN_LANE, URGENT_CALLS, lane_of
from rtubus.schedule.planner import Frame, Need, Span, plain_need
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Sample, Samples, Unit
from rtubus.schedule.work import Transfer
from rtubus.schedule.writes.backlog import Backlog
from rtubus.schedule.writes.steps import Fetch, Owner, Send, Step, Unlock
from rtubus.schedule.writes.write import (
    Write,
    WriteResult,
    is_not_ready,
    reached_by,
    request_for,
    unsent,
)
from rtubus.wire import messages

ECHO_PROBES = 3
"""The most reads that one write spends on learning whether the adapter echoes."""
STALE_AFTER = 2.0
"""What was read for a write is read again if the write is delayed for so long."""


class State(Enum):
    WAITING = auto()
    PREPARING = auto()
    UNLOCKED = auto()
    SENDING = auto()
    VERIFYING = auto()


class WriteQueue(Owner):
    """Waits in the lane of its most urgent write, since those before that one must go first."""

    def __init__(
        self, unit: Unit, dispatcher: Dispatcher, on_finish: Callable[[Write, float], None]
    ) -> None:
        super().__init__(unit, URGENT_CALLS, 0.0)
        self._dispatcher, self._on_finish = dispatcher, on_finish
        self._writes = Backlog()
        self._state = self._state_before_step = State.WAITING
        self._step: Step | None = None  # the frame that is under way
        self._samples: Samples = {}  # what has been read in this state
        self._advanced_at = 0.0  # when the last read or unlock that prepared the write was sent
        self._sent: list[Write] = []  # while VERIFYING, the writes that were in the frame
        self._echo_probes = 0  # for the write at the front
        self.hurry = Priority.LOW
        """The priority of writes elsewhere that wait for these."""
        self.acknowledged = -math.inf, 0
        """When a write was last acknowledged, and the unit's count of replies then."""

    def __len__(self) -> int:
        return len(self._writes)

    @property
    def holds_unit(self) -> bool:
        return True

    def add(self, write: Write) -> None:
        self._writes.add(write)
        self.line_up()

    def withdraw(self, write: Write, now: float) -> None:
        """A cancelled write goes at once, unless a frame may already be carrying it."""
        if write in (self._step.writes if self._step else self._sent):
            self._dispatcher.reorder = True
        elif write in self._writes:
            self._give_up(write, Error("the write was withdrawn"), now)
            self.line_up()

    def line_up(self) -> None:
        """Take the right place in the lanes, after any change."""
        self.ticket = 0
        if not self._writes:
            return
        first = self._writes.first
        priority = min(self.hurry, self._writes.priority)
        self.lane, self.key, self.order = lane_of(priority, CALL), first.submitted, first.order
        prepared = self._samples or State.UNLOCKED in (self._state, self._state_before_step)
        if prepared and self._state is not State.VERIFYING and priority is not Priority.URGENT:
            # What was done for a write must not grow old, so only urgent calls come between.
            self.lane, self.key = URGENT_CALLS, LAST_IN_LANE
        step = self._step
        if step is None:
            self._dispatcher.submit(self)
            return
        step.lane, step.key = self.lane, self.key
        self._dispatcher.reorder = True
        if step.ticket and not step.was_busy:
            self._dispatcher.requeue(step)

    def fail(self, error: Error, now: float) -> None:
        if self._state is State.VERIFYING:
            self._samples = dict.fromkeys(self._read_backs(), error)
            self._judge(now)
        while self._writes:
            self._finish(self._writes.first, error, now)
        self.line_up()

    def open(self, now: float) -> Transfer | None:
        while self._writes and self._step is None:
            if self._state is State.VERIFYING:
                if not self._fetch(self._read_backs(), self._sent, now):
                    self._judge(now)
            elif not self._dispose(self._writes.first, now):
                if (until := self.unit.guard.writes_blocked_until()) > now:
                    self._start_over()
                    self._dispatcher.delay(self, until)
                    return None
                try:
                    self._prepare(now)
                except Exception as error:  # it fails this write, and not the bus
                    self._give_up(self._writes.first, unsent(self.unit, error), now)
        if self._step is not None:
            self.ticket = 0
            urgent = self.lane == URGENT_CALLS and self.key < LAST_IN_LANE
            follows = self._state is State.PREPARING or (urgent and len(self._writes) > 1)
            pauses = self.unit.pause or (
                self.unit.pause_after_write and self._state is State.SENDING
            )
            self._step.linger = follows and not pauses
        return self._step

    # From one state to the next

    def _dispose(self, write: Write, now: float) -> bool:
        """End the first write if it is not to be sent."""
        waited = now - write.submitted
        if write.cancelled:
            self._give_up(write, Error("the write was withdrawn"), now)
        elif write.after is not None and isinstance(write.after.result, Error):
            self._give_up(write, Error("not sent, because an earlier write failed"), now)
        elif write.commit and not self.unit.uncommitted:
            self._finish(write, WriteResult.UNCHANGED, now)
        elif waited > self._dispatcher.settings.max_wait and not write.commit and not write.after:
            text = f"{self.unit.label}: a write found no turn in {waited:.0f} s and was not sent"
            self._finish(
                write, Overloaded(f"{text}; the line has more work than it can carry"), now
            )
        elif self._state is not State.UNLOCKED and self._writes.give_way():
            self._remove(write)
            self._on_finish(write, now)
        else:
            return False
        return True

    def _prepare(self, now: float) -> None:
        """Begin the next frame for the first write, or end that write."""
        unit = self.unit
        usual_wait = unit.health.timeout() + max(unit.pause, unit.pause_after_write)
        if now > self._advanced_at + usual_wait + STALE_AFTER:
            self._start_over()
        group = self._writes.group()
        first = group[0]
        needs = frozenset().union(*(write.needs for write in group))
        needs |= {need for write in group if write.if_changed for need in write.own}
        if self._fetch(needs, [first], now, also=self._writes.comparisons()):
            if first.mask:
                self._dispatcher.reserved.add(unit)
            return
        for index, write in enumerate(group):
            if (ending := write.make_values(self._samples)) is not None:
                if index == 0:
                    self._end_unsent(write, ending, now)
                    return
                del group[index:]
                break
        request = request_for(group)
        # An echo of these would look like their acknowledgement. Any read shows if there is one.
        mirrored = request.mirrored or (first.unlock is not None and first.unlock.mirrored)
        if mirrored and self._dispatcher.echo is None and self._echo_probes < ECHO_PROBES:
            self._probe(group)
        elif first.unlock is not None and self._state is not State.UNLOCKED:
            self._dispatcher.reserved.add(unit)
            self._begin(State.PREPARING, Unlock(self, first.unlock, group, self._unlocked))
        else:
            self._begin(State.SENDING, Send(self, request, group, self._send_ended))

    def _fetch(
        self,
        needs: frozenset[Need],
        writes: list[Write],
        now: float,
        also: frozenset[Need] = frozenset(),
    ) -> bool:
        """Begin a read of some of `needs`, if any is still to be read. It may hold `also`."""
        missing = needs.difference(self._samples)
        if not missing:
            return False
        wanted = missing | also.difference(self._samples)
        frames = self.unit.plan(wanted, self._samples, now, insist=True)
        frames = tuple(frame for frame in frames if not frame.needs.isdisjoint(missing))
        if frames:
            state = State.VERIFYING if self._state is State.VERIFYING else State.PREPARING
            self._begin(state, Fetch(self, frames[-1], writes, self._fetched))
        return bool(frames)

    def _probe(self, group: list[Write]) -> None:
        first = group[0]
        function = messages.READ_COILS if first.coils else messages.READ_HOLDING
        need = first.probe or plain_need(function, first.span.start, 1)
        probe = Fetch(self, self.unit.planner.alone(need), group, self._probed)
        probe.repeatable, probe.is_probe = False, True
        self._begin(State.PREPARING, probe)

    def _begin(self, state: State, step: Step) -> None:
        self._state_before_step, self._state, self._step = self._state, state, step

    def _end_unsent(self, write: Write, ending: WriteResult | Error, now: float) -> None:
        """Nothing has changed, so what was read also serves a write that was waiting by then."""
        samples, asked = self._samples, self._advanced_at
        if isinstance(ending, Error):
            self._give_up(write, ending, now)
            return
        self._finish(write, ending, now)
        following = self._writes.first if self._writes else None
        if following and not following.mask and following.submitted <= _oldest(samples, asked):
            self._state, self._samples = State.PREPARING, samples

    def _read_backs(self) -> frozenset[Need]:
        return frozenset(need for write in self._sent if write.verify for need in write.own)

    def _judge(self, now: float) -> None:
        """End the writes that were read back."""
        sent, self._sent = self._sent, []
        results = [write.verdict(self._samples) for write in sent]
        for write, result in zip(sent, results, strict=True):
            self._finish(write, result, now)

    def _start_over(self) -> None:
        """Drop what was done for the first write, and let others at the unit again."""
        self._state = self._state_before_step = State.WAITING
        self._samples = {}
        if self.unit in self._dispatcher.reserved:
            self._dispatcher.reserved.remove(self.unit)
            self._dispatcher.release(self.unit)

    # What the frames report

    def recalled(self) -> None:
        self._state, self._step = self._state_before_step, None
        if self._state is State.WAITING:
            self._start_over()

    def reached(self, writes: list[Write], now: float) -> None:
        first = writes[0]
        span = Span(first.span.start, writes[-1].span.end)
        for unit in reached_by(self.unit, self._dispatcher.units.values()) if first.changes else ():
            unit.wrote(span, now, registers=not first.coils and not first.other)
        self.unit.uncommitted |= any(write.needs_commit for write in writes)

    def _fetched(self, frame: Frame, result: Sample | Error, now: float) -> None:
        self._step, verifying = None, self._state is State.VERIFYING
        self._advanced_at = result.asked if isinstance(result, Sample) else now
        if isinstance(result, Sample):
            self.unit.read_well(frame, now)
            self._samples.update(dict.fromkeys(frame.needs, result))
        elif self.unit.read_refused(frame, result, now):
            pass  # the next plan goes round what was refused
        elif isinstance(result, Refused) or verifying:
            self._samples.update(dict.fromkeys(frame.needs, result))
        else:
            self._finish(self._writes.first, result, now)
        if verifying and self._read_backs() <= self._samples.keys():
            self._judge(now)
        self.line_up()

    def _probed(self, frame: Frame, result: Sample | Error, now: float) -> None:
        """The core has learned what it could from the answer, which is of no use itself."""
        self._step = None
        self._echo_probes += 1
        unknown = self._dispatcher.echo is None
        if isinstance(result, NoReply) and unknown and self._echo_probes >= ECHO_PROBES:
            self._finish(self._writes.first, result, now)  # better unsent than of unknown outcome
        self.line_up()

    def _unlocked(self, error: Error | None, now: float) -> None:
        self._step, self._advanced_at = None, now
        if error is None:
            self._state = State.UNLOCKED
        else:
            text = f"not sent, because the unlock write before it failed: {error}"
            unsure = isinstance(error, OutcomeUnknown)  # of the unlock, and not of the write
            self._finish(
                self._writes.first, BadReply(text) if unsure else restate(error, text), now
            )
        self.line_up()

    def _send_ended(self, send: Send, error: Error | None, now: float) -> None:
        self._step = None
        self._start_over()
        unit, group = self.unit, send.writes
        # A device may apply the start of a frame that it then refuses.
        if error is None or send.unanswered or (send.sent and send.request.quantity > 1):
            self.reached(group, now)
        if error is None and group[0].changes:
            self.acknowledged = now, unit.replies
        refused = isinstance(error, Refused) and not is_not_ready(unit, error)
        if group[0].commit:
            unit.uncommitted = error is not None and not refused
        if isinstance(error, Refused) and len(group) > 1:
            for write in group:  # each caller is owed the device's own answer
                write.mergeable = False
        elif error is not None and refused:
            self._give_up(group[0], error, now)
        else:
            # Reading back also settles an acknowledgement that did not repeat what was written.
            if error is None and any(write.verify for write in group):
                self._sent = group
            elif error is not None and send.odd_ack:
                self._sent = [write for write in group if write.verify]
            for write in group:
                if write not in self._sent:
                    self._finish(write, error or WriteResult.WRITTEN, now)
            if self._sent:
                self._state = State.VERIFYING
        self.line_up()

    # Leaving the queue

    def _give_up(self, write: Write, error: Error, now: float) -> None:
        """End a write for a reason of its own, which those that gave way to it do not share."""
        self._writes.bring_back(write)
        self._finish(write, error, now)

    def _finish(self, write: Write, result: WriteResult | Error, now: float) -> None:
        self._remove(write)
        write.finish(result)
        self._on_finish(write, now)

    def _remove(self, write: Write) -> None:
        if write is self._writes.first:
            self._echo_probes = 0
            self._start_over()
        self._writes.remove(write)


def _oldest(samples: Samples, default: float) -> float:
    return min((s.asked for s in samples.values() if isinstance(s, Sample)), default=default)
