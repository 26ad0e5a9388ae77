"""A simulated RS-485 line, with no I/O and no clock of its own."""

import math
from collections import deque
from collections.abc import Iterable
from random import Random

from rtubus.errors import ConfigError
from rtubus.sim import damage
from rtubus.sim.adapter import Adapter, Buffer
from rtubus.sim.device import Device, exception_reply
from rtubus.sim.far_end import FarEnd
from rtubus.sim.faults import NEED_NO_REPLY, Fault, Faults
from rtubus.sim.log import Frame, SeenRequest, as_frame, as_request
from rtubus.sim.monitor import LineStatistics, Monitor
from rtubus.sim.pair import Pair
from rtubus.sim.transmission import EPSILON, Transmission
from rtubus.wire.frames import MAX_FRAME, UNKNOWN_LENGTH, crc, parse_request
from rtubus.wire.messages import BROADCAST
from rtubus.wire.timing import REST, Timing

MAX_GRANULARITY = 0.008
"""Well under the 20 ms after which a master may take a frame to be cut off."""

TRANSMIT_BUFFER = 4096
"""Bytes that a master may be ahead of the wire. More are lost, so a flood ends in bounded time."""


def _frame_size(data: bytes) -> int:
    """The length of the intact request that starts `data`, or 0."""
    size = parse_request(data)
    if size == UNKNOWN_LENGTH and 4 <= len(data) <= MAX_FRAME and crc(data) == 0:
        return len(data)
    return max(size, 0)


class Line(FarEnd):
    """Devices on one pair of wires, where each byte takes its true time.

    Pass it to `rtubus.open_bus` to run in virtual time, or to a `Host` to serve it on a port.

    Args:
        devices: Two on one unit both answer, and their replies collide.
        echo: Whether the adapter hands the master its own bytes back.
        granularity: The master gets a frame's first and last byte on time, and the rest in batches
            at most this many seconds apart. 0 hands each byte over by itself.
        log: How many frames `frames` and `requests` look back over. 0 keeps none.
        adapter: How bytes are held back between the wire and the master.
        idle_close: Seconds after which a converter closes an unused connection.
        stale_reply: Whether a converter hands over an old reply, with other values, 20 ms before
            the first true reply of each connection.

    Attributes:
        devices: A list that may be changed.
        faults: Always there, so `line.faults.script(...)` needs no setting up.
    """

    framing = "rtu"

    def __init__(
        self,
        devices: Iterable[Device],
        *,
        baud: int = 9600,
        parity: str = "N",
        stop_bits: int = 1,
        faults: Faults | None = None,
        echo: bool = False,
        granularity: float = MAX_GRANULARITY,
        log: int = 10_000,
        adapter: Adapter | None = None,
        idle_close: float | None = None,
        stale_reply: bool = False,
    ) -> None:
        super().__init__(idle_close)
        if not 0 <= granularity <= MAX_GRANULARITY:
            raise ConfigError(f"granularity is from 0 to {MAX_GRANULARITY} s, not {granularity!r}")
        if log < 0:
            raise ConfigError(f"log is a number of frames, not {log!r}")
        self.timing = Timing(baud, parity, stop_bits)
        self.devices = list(devices)
        for device in self.devices:
            device._join(baud)
        self.faults = faults or Faults()
        self.echo = echo
        self.stale_reply = stale_reply
        self._fresh = True
        self._log: deque[Transmission] = deque(maxlen=log)
        self._monitor = Monitor(self.timing)
        self._pair = Pair(self.timing, self._monitor, self._log)
        self._adapter = adapter = adapter or Adapter()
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
        self._last_unit = BROADCAST

    def __str__(self) -> str:
        return "simulated line"

    def open(self, now: float) -> None:
        super().open(now)
        self._fresh = True

    def inject(self, data: bytes, *, at: float) -> None:
        """Have a device put any bytes on the wire, unasked, at the time `at`."""
        if data:
            damaged = len(data) < 4 or crc(data) != 0
            character = self.timing.character
            self._pair.add(Transmission("device", data, at, character, "inject", damaged=damaged))

    def preload(self, data: bytes) -> None:
        """Leave old bytes waiting for the master, as a converter does. They take no wire time."""
        self._waiting += data

    def statistics(self) -> LineStatistics:
        return self._monitor.snapshot()

    @property
    def frames(self) -> list[Frame]:
        """The latest frames in both directions, oldest first."""
        begun = [as_frame(each) for each in list(self._log) if each.handed]
        return sorted(begun, key=lambda frame: frame.start)

    @property
    def requests(self) -> list[SeenRequest]:
        """The intact requests among `frames`."""
        log = list(self._log)
        return [as_request(each) for each in log if each.source == "master" and not each.damaged]

    def clear_log(self) -> None:
        self._log.clear()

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

    def _serve(self, request: Transmission) -> None:
        self._monitor.requests += 1
        self._log.append(request)
        unit, function = request.data[:2]
        hearing = self._hearing(request)
        self._last_unit = unit
        if request.collided:
            return
        fault = self.faults._choose(unit, function, bool(hearing) and unit != BROADCAST)
        if fault is not None and fault.kind in NEED_NO_REPLY:
            self._disturb(fault, request)
            if fault.kind == "lost_request":
                return
            fault = None
        for device in hearing:
            if unit == BROADCAST:
                device._respond(request.data, request.end)
            else:
                self._reply(device, request, fault)
                fault = None

    def _hearing(self, request: Transmission) -> list[Device]:
        unit = request.data[0]
        if unit == BROADCAST:
            addressed = [device for device in self.devices if device.obeys_broadcast]
        else:
            addressed = [
                each for each in self.devices if each.unit == unit or each._quirk == "getty"
            ]
        return [
            device
            for device in addressed
            if device.online
            and device.baud in (None, self.timing.baud)
            and self._gap >= device.silence
            and (self._gap >= device.switch_pause or self._last_unit == device.unit)
            and device._hears(request.data, request.start, request.end)
        ]

    def _reply(self, device: Device, request: Transmission, fault: Fault | None) -> None:
        if fault is not None and fault.kind == "exception":
            frame = exception_reply(request.data, fault.code)
        else:
            frame = device._respond(request.data, request.end)
        character = self.timing.character
        start = device._reply_start(request.data[1], request.end, len(frame) * character)
        fresh, self._fresh = self._fresh, False
        if fresh and self.stale_reply and fault is None:
            for sent in damage.stale(frame, start, self.timing):
                self._pair.add(sent)
            return
        refused = frame[1] != request.data[1]
        if fault is None or (refused and fault.kind in ("wrong_count", "wrong_echo")):
            damaged = device._quirk is not None and crc(frame) != 0
            reply = Transmission("device", frame, start, character, damaged=damaged)
            reply.is_reply = True
            self._pair.add(reply)
            return
        self._count(fault, request)
        if fault.kind == "late":
            start = request.end + fault.delay
        stranger, random = self._stranger(), self.faults._random
        for sent in damage.spoil(fault, frame, start, self.timing, stranger, random):
            self._pair.add(sent)

    def _disturb(self, fault: Fault, request: Transmission) -> None:
        """Apply a fault that does not depend on a reply."""
        self._count(fault, request)
        faults, timing, start = self.faults, self.timing, request.end
        stops = faults._stops

        def lasts(at: float) -> bool:
            return at < start + fault.duration and self.faults is faults and faults._stops == stops

        match fault.kind:
            case "echo" if not self.echo:
                echo = Transmission("echo", request.data, request.start, timing.character, "echo")
                self._pair.add(echo)
            case "heartbeat":
                self._pair.add(Transmission("converter", damage.HEARTBEAT, start, 0, "heartbeat"))
            case "babble":
                self._pair.add_traffic(damage.babble(start, timing, faults._random, lasts))
            case "second_master":
                first, unit = start + timing.t35, self._stranger()
                traffic = damage.second_master(first, timing, unit, faults._random, lasts)
                self._pair.add_traffic(traffic)

    def _count(self, fault: Fault, request: Transmission) -> None:
        self.faults.injected[fault.kind] += 1
        request.fault = fault.kind

    def _stranger(self) -> int:
        """A unit that is neither on the line nor the one just asked."""
        taken = {device.unit for device in self.devices} | {self._last_unit}
        return next((unit for unit in range(247, 0, -1) if unit not in taken), 255)
