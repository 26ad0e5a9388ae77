"""A simulated RS-485 line, with no I/O and no clock of its own."""

import math
from collections import deque
from collections.abc import Iterable

from rtubus.errors import ConfigError
from rtubus.sim import damage
from rtubus.sim.device import Device, exception_reply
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


class Line:
    """Devices on one pair of wires, where each byte takes its true time.

    Pass it to `rtubus.open_bus` to run in virtual time, or to a `Host` to serve it on a port. The
    same calls at the same times always give the same bytes.

    Args:
        devices: Two on one unit both answer, and their replies collide.
        echo: Whether the adapter hands the master its own bytes back.
        granularity: The master gets a frame's first and last byte on time, and the rest in batches
            at most this many seconds apart. 0 hands each byte over by itself.
        log: How many frames `frames` and `requests` look back over. 0 keeps none.

    Attributes:
        devices: A list that may be changed.
        faults: Always there, so `line.faults.script(...)` needs no setting up.
        connected: Set it false to unplug the master.
    """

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
    ) -> None:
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
        self.connected = True
        self._log: deque[Transmission] = deque(maxlen=log)
        self._monitor = Monitor(self.timing)
        self._pair = Pair(self.timing, self._monitor, self._log)
        self._pair.batch = max(1, int(granularity / self.timing.character))
        self._now = 0.0
        self._waiting = b""
        self._unfinished: Transmission | None = None
        self._sent_by = -math.inf
        self._gap = math.inf
        self._last_unit = BROADCAST

    def __str__(self) -> str:
        return "simulated line"

    def receive(self, data: bytes, now: float) -> None:
        """The master began to send `data` at `now`. A request may come in several calls."""
        self._waiting += self._pair.hand_over(now)
        self._receive(bytes(data), now, now)

    def next_event(self) -> float | None:
        """When `advance` next has something to do."""
        if self._waiting:
            return self._now
        due = self._pair.next_event()
        if self._unfinished is not None:
            due = min(due, self._unfinished.end + REST)
        return None if due == math.inf else max(due, self._now)

    def advance(self, now: float) -> bytes:
        """The bytes that have wholly reached the master by `now`."""
        self._now = now
        if self._unfinished is not None and now >= self._unfinished.end + REST:
            self._discard_unfinished()
        data = self._waiting + self._pair.hand_over(now)
        self._waiting = b""
        return data if self.connected else b""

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

    def _receive(self, data: bytes, now: float, earliest: float) -> None:
        """Take bytes that were sent at `earliest`, at `now`, or in between."""
        self._now = now
        character = self.timing.character
        while data and self.connected and self._pair.master_end - now < TRANSMIT_BUFFER * character:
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
        hearing = self._hearing(unit)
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
                device._answer(request.data, request.end)
            else:
                self._reply(device, request, fault)
                fault = None

    def _hearing(self, unit: int) -> list[Device]:
        if unit == BROADCAST:
            addressed = [device for device in self.devices if device.obeys_broadcast]
        else:
            addressed = [device for device in self.devices if device.unit == unit]
        return [
            device
            for device in addressed
            if device.online
            and device.baud in (None, self.timing.baud)
            and self._gap >= device.silence
            and (self._gap >= device.switch_pause or self._last_unit == device.unit)
        ]

    def _reply(self, device: Device, request: Transmission, fault: Fault | None) -> None:
        if fault is not None and fault.kind == "exception":
            frame = exception_reply(request.data, fault.code)
        else:
            frame = device._answer(request.data, request.end)
        start = request.end + device._delay(request.data[1])
        refused = frame[1] != request.data[1]
        if fault is None or (refused and fault.kind in ("wrong_count", "wrong_echo")):
            reply = Transmission("device", frame, start, self.timing.character)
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
