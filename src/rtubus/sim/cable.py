"""The master's side of a line: its adapter, and the cutting of its bytes into requests."""

import math
from abc import abstractmethod
from collections import deque
from random import Random

from rtubus.sim.adapter import Adapter, Buffer
from rtubus.sim.far_end import FarEnd
from rtubus.sim.monitor import Monitor
from rtubus.sim.pair import Pair
from rtubus.sim.transmission import EPSILON, Transmission
from rtubus.wire.frames import MAX_FRAME, UNKNOWN_LENGTH, crc, parse_request
from rtubus.wire.timing import REST, Timing

TRANSMIT_BUFFER = 4096
"""Bytes that a master may be ahead of the wire. More are lost, so a flood ends in bounded time."""


def _frame_size(data: bytes) -> int:
    """The length of the intact request that starts `data`, or 0."""
    size = parse_request(data)
    if size == UNKNOWN_LENGTH and 4 <= len(data) <= MAX_FRAME and crc(data) == 0:
        return len(data)
    return max(size, 0)


class Cable(FarEnd):
    """Carries bytes in both directions. `Line` puts devices and faults on it."""

    framing = "rtu"

    def __init__(
        self,
        timing: Timing,
        adapter: Adapter,
        echo: bool,
        granularity: float,
        log: int,
        idle_close: float | None,
    ) -> None:
        super().__init__(idle_close)
        self.timing, self.echo = timing, echo
        self._log: deque[Transmission] = deque(maxlen=log)
        self._monitor = Monitor(self.timing)
        self._pair = Pair(self.timing, self._monitor, self._log)
        self._adapter = adapter
        self._buffer: Buffer | None = None
        if adapter.fifo or adapter.latency_timer:
            self._buffer = Buffer(adapter, self.timing.character)
        else:
            self._pair.batch = max(1, int(granularity / self.timing.character))
        # Writes on their way to the wire: when each gets there at the latest and at the earliest.
        self._delayed: deque[tuple[float, float, bytes]] = deque()
        self._random = Random(0)
        self._waiting = b""
        self._unfinished: Transmission | None = None
        self._sent_by = -math.inf
        self._gap = math.inf

    @abstractmethod
    def _serve(self, request: Transmission) -> None:
        """An intact request is on the wire, after `_gap` seconds of silence."""

    def _next_due(self) -> float:
        if self._waiting:
            return self._now
        due = self._pair.next_event()
        if self._buffer is not None:
            due = self._buffer.next_event(due)
        if self._delayed:
            due = min(due, self._delayed[0][0])
        if self._unfinished is not None:
            due = min(due, self._unfinished.end + REST)
        return due

    def _run(self, now: float) -> None:
        while self._delayed and self._delayed[0][0] <= now:
            at, earliest, data = self._delayed.popleft()
            self._collect(at)
            self._transmit(data, at, earliest)
        self._now = now
        self._collect(now)

    def _collect(self, now: float) -> None:
        """Move the bytes that have come off the wire towards the master."""
        if self._buffer is None:
            self._waiting += self._pair.hand_over(now)
            return
        while (due := self._pair.next_event()) <= now:
            if data := self._pair.hand_over(due):
                self._buffer.feed(data, due)
        self._waiting += self._buffer.take(now)

    def _take(self, now: float) -> bytes:
        if self._unfinished is not None and now >= self._unfinished.end + REST:
            self._discard_unfinished()
        data, self._waiting = self._waiting, b""
        return data

    def _ends_frame_next(self) -> bool:
        return self._buffer is not None or self._pair.ends_frame_next()

    def _written(self, due: float, began: float, ended: float) -> None:
        if self._buffer is None:
            self._pair.written(began, ended)
        else:
            self._monitor.ran_late(ended - due)
            self._monitor.ended_late(began - due)

    def _abandon(self) -> None:
        self._pair.abandon()
        if self._buffer is not None:
            self._buffer.clear()

    def _accept(self, data: bytes, now: float, earliest: float) -> None:
        starts = now
        if self._adapter.transmit_delay:
            starts += self._random.uniform(0, self._adapter.transmit_delay)
            if self._delayed:
                starts = max(starts, self._delayed[-1][0])
        if self._adapter.blocking_write:
            leaves = max(starts, self._pair.master_end)
            self.write_returns = leaves + len(data) * self.timing.character
        if starts > now:
            self._delayed.append((starts, earliest + starts - now, data))
            return
        if self._buffer is not None:
            self._collect(now)
        self._transmit(data, now, earliest)

    def _transmit(self, data: bytes, now: float, earliest: float) -> None:
        """Put bytes on the wire that began there at `earliest`, at `now`, or in between."""
        character = self.timing.character
        while data and self._pair.master_end - now < TRANSMIT_BUFFER * character:
            if self._unfinished is not None and not self._continues(data, earliest):
                self._discard_unfinished()
            begun = self._unfinished
            before = b"" if begun is None else begun.data
            size = _frame_size(before + data)
            taken = size - len(before) if size else MAX_FRAME
            piece, data = data[:taken], data[taken:]
            if begun is None:
                self._judge(now, len(piece))
            sent = self._pair.send(piece, now)
            self._sent_by = max(earliest, self._sent_by) + len(piece) * character
            self._monitor.quiet_from = max(self._monitor.quiet_from, self._sent_by)
            if self.echo:
                self._pair.add(Transmission("echo", sent.data, sent.start, character))
            frame = Transmission("master", before + piece, (begun or sent).start, character)
            frame.end, frame.handed = sent.end, len(frame.data)
            frame.collided = sent.collided or (begun is not None and begun.collided)
            self._unfinished = None if size else frame
            if size:
                self._serve(frame)

    def _continues(self, data: bytes, earliest: float) -> bool:
        """Whether `data` is more of the unfinished frame."""
        assert self._unfinished is not None
        before = self._unfinished.data
        if earliest >= self._unfinished.end + REST or len(before) >= MAX_FRAME:
            return False
        return _frame_size(before + data) > 0 or _frame_size(data) == 0

    def _discard_unfinished(self) -> None:
        assert self._unfinished is not None
        self._unfinished.damaged = True
        self._log.append(self._unfinished)
        self._unfinished = None
        self._monitor.bad_requests += 1
        self._monitor.damage_from = max(self._monitor.damage_from, self._sent_by)

    def _judge(self, now: float, size: int) -> None:
        interrupts = False
        if self._monitor.behind:
            # A real device would have finished by now, so what the host still owes is dropped.
            end = max(now, self._pair.master_end) + size * self.timing.character
            interrupts = self._pair.abandon(keep_late_after=end)
        self._pair.catch_up(now)
        self._gap = self._monitor.judge(now, interrupts=interrupts) + EPSILON
