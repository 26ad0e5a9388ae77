"""A Modbus TCP gateway, which is the master of a simulated line."""

import math
import struct
from bisect import insort
from collections import deque
from collections.abc import Mapping
from operator import attrgetter
from types import MappingProxyType
from typing import ClassVar, NamedTuple

from rtubus.errors import ConfigError
from rtubus.sim.device import NOT_READY, check_code, check_seconds
from rtubus.sim.far_end import FarEnd
from rtubus.sim.faults import Fault, Faults
from rtubus.sim.line import Line
from rtubus.wire.frames import MAX_FRAME, crc, parse_reply, seal
from rtubus.wire.messages import BROADCAST, READ_INPUT
from rtubus.wire.timing import REST

HEADER = struct.Struct(">HHHB")
"""Transaction id, protocol id, length and unit."""

NOT_ROUTED, NO_REPLY = 0x0A, 0x0B
PIECE_GAP = 0.005
TURNAROUND = 0.1
"""How long it leaves the line quiet after a broadcast."""


class GatewayFaults(Faults):
    """A gateway's own faults, chosen as a line's are."""

    KINDS: ClassVar[Mapping[str, str]] = MappingProxyType(
        {
            "lost_request": "the gateway drops the request",
            "lost_reply": "the device acts, and the gateway drops its reply",
            "late": "the reply is held back, while later requests are served",
            "split": "the reply comes in pieces 5 ms apart",
            "glued": "the reply is held back, and comes in one piece with the next",
            "repeated": "the reply comes again, in one piece with the next",
            "exception": "the gateway answers with an exception, and asks no device",
            "hang_up": "the device acts, and the gateway closes the connection",
        }
    )


class _Order(NamedTuple):
    """A client's request. `unit` is as the client gave it, and `frame` goes on the line."""

    transaction: int
    unit: int
    frame: bytes
    arrives: float
    fault: Fault | None


class _Packet(NamedTuple):
    """Bytes for the client, to be sent in so many pieces. No bytes close the connection."""

    due: float
    data: bytes
    pieces: int


class Gateway(FarEnd):
    """Takes Modbus TCP requests and puts them on `line` one at a time, keeping its silences.

    Pass it to `rtubus.open_bus` to run in virtual time, or to `Host.tcp`. A request outlives its
    connection, and its reply goes to whoever is connected by then, as with cheap boxes.

    Args:
        timeout: How long a silent unit holds the line.
        on_silence: The exception code for a silent unit, or None to say nothing.
        on_damage: The same for a reply with a bad CRC. Some boxes say 4.
        routes: Each unit that a client may ask, and the line's unit behind it. `{255: 1}` or
            `{0: 1}` plays a plain Modbus TCP device. By default each leads to itself, and a write
            to unit 0 is a broadcast.
        on_unrouted: The exception code for any other unit, or None to say nothing.
        queue: How many requests may wait for the line. The next gets exception 6.
        delay: Seconds that the network takes, each way.
        idle_close: Seconds after which it closes an unused connection, often 60.
        closes_on_junk: Whether bytes that are not Modbus TCP end the connection, or are dropped.

    Attributes:
        most_pending: The most requests that it has held at once, the one on the line included.
    """

    framing = "tcp"

    def __init__(
        self,
        line: Line,
        *,
        timeout: float = 0.5,
        on_silence: int | None = NO_REPLY,
        on_damage: int | None = NO_REPLY,
        routes: Mapping[int, int] | None = None,
        on_unrouted: int | None = NOT_ROUTED,
        queue: int = 16,
        delay: float = 0.0,
        idle_close: float | None = None,
        closes_on_junk: bool = True,
        faults: GatewayFaults | None = None,
    ) -> None:
        super().__init__(idle_close)
        if type(queue) is not int or queue < 0:
            raise ConfigError(f"queue is a number of requests, not {queue!r}")
        if faults is not None and not isinstance(faults, GatewayFaults):
            raise ConfigError("a gateway takes GatewayFaults; give Faults to its line")
        for unit in (*routes, *routes.values()) if routes else ():
            if type(unit) is not int or not 0 <= unit <= 255:
                raise ConfigError(f"a route joins two units from 0 to 255, not {unit!r}")
        self.line, self.timing = line, line.timing
        self.timeout = check_seconds("timeout", timeout)
        self.on_silence, self.on_damage, self.on_unrouted = (
            code if code is None else check_code(code)
            for code in (on_silence, on_damage, on_unrouted)
        )
        self.routes = None if routes is None else dict(routes)
        self.queue = queue
        self.delay = check_seconds("delay", delay)
        self.closes_on_junk = closes_on_junk
        self.faults = faults or GatewayFaults()
        self.most_pending = 0
        self._stream = b""
        self._orders: deque[_Order] = deque()
        self._asking = False
        self._heard = b""
        self._deadline = math.inf
        self._line_free = -math.inf
        self._outgoing: list[_Packet] = []
        self._next_piece = -math.inf
        self._glued = b""

    def __str__(self) -> str:
        return "simulated gateway"

    def open(self, now: float) -> None:
        super().open(now)
        self._stream = b""

    def _accept(self, data: bytes, now: float, earliest: float) -> None:
        self._run(now)
        self._stream += data
        while len(self._stream) >= HEADER.size:
            transaction, protocol, length, unit = HEADER.unpack_from(self._stream)
            if protocol or not 2 <= length <= MAX_FRAME - 2:
                self._stream = b""
                if self.closes_on_junk:
                    self._send(b"", now + 2 * self.delay)
                return
            end = HEADER.size + length - 1
            if len(self._stream) < end:
                return
            pdu, self._stream = self._stream[HEADER.size : end], self._stream[end:]
            self._admit(transaction, unit, pdu, now + self.delay)

    def _admit(self, transaction: int, unit: int, pdu: bytes, arrives: float) -> None:
        fault = self.faults._choose(unit, pdu[0], True)
        if fault is not None:
            self.faults.injected[fault.kind] += 1
        target = unit if self.routes is None else self.routes.get(unit)
        order = _Order(transaction, unit, seal(bytes([target or 0]) + pdu), arrives, fault)
        if fault is not None and fault.kind in ("lost_request", "exception"):
            self._refuse(order, fault.code if fault.kind == "exception" else None, arrives)
        elif target is None or (target == BROADCAST and pdu[0] <= READ_INPUT):
            self._refuse(order, self.on_unrouted, arrives)
        elif len(self._orders) > self.queue:
            self._refuse(order, NOT_READY, arrives)
        else:
            self._orders.append(order)
            self.most_pending = max(self.most_pending, len(self._orders))

    def _next_step(self) -> float:
        """When the wait for a reply ends, or else when the next request goes out."""
        if self._asking:
            return self._deadline
        return max(self._orders[0].arrives, self._line_free) if self._orders else math.inf

    def _next_on_line(self) -> float:
        due = self.line.next_event()
        return math.inf if due is None else due

    def _next_due(self) -> float:
        sends = self._outgoing[0].due if self._outgoing else math.inf
        return min(sends, self._next_step(), self._next_on_line())

    def _run(self, now: float) -> None:
        self._now = now
        while min(on_line := self._next_on_line(), step := self._next_step()) <= now:
            if on_line <= step:
                self._hear(self.line.advance(on_line), on_line)
            elif self._asking:
                self._give_up(step)
            else:
                self._ask(step)

    def _ask(self, now: float) -> None:
        frame = self._orders[0].frame
        self.line.receive(frame, now)
        left = now + len(frame) * self.timing.character
        if frame[0] == BROADCAST:
            self._orders.popleft()
            self._line_free = left + TURNAROUND
        else:
            self._asking, self._heard, self._deadline = True, b"", left + self.timeout
            self._line_free = left + self.timing.t35

    def _hear(self, data: bytes, now: float) -> None:
        if not data:
            return
        self._line_free = now + max(REST, self.timing.t35)
        if not self._asking:
            return
        self._heard += data
        self._deadline = self._line_free
        size = parse_reply(self._heard)
        if size == len(self._heard) and self._answers(self._heard):
            self._line_free = now + self.timing.t35
            self._reply(self._finish(), self._heard[1:-2], now)
        elif size > 0:
            # Another unit's frame, or a reply with noise behind it: go on from its end.
            first, rest, self._heard = self._heard[:size], self._heard[size:], b""
            if self._answers(first):
                self._reply(self._finish(), first[1:-2], now)
            else:
                self._heard, self._deadline = rest, now + self.timeout
        elif len(self._heard) > MAX_FRAME:
            self._give_up(now)

    def _answers(self, frame: bytes) -> bool:
        """Like a real gateway, it checks only the unit, the function and the CRC."""
        asked = self._orders[0].frame
        return len(frame) >= 4 and (frame[0], frame[1] & 0x7F) == (*asked[:2],) and not crc(frame)

    def _give_up(self, now: float) -> None:
        self._line_free = max(self._line_free, now)
        if self._answers(self._heard):  # A function whose length only silence tells.
            self._reply(self._finish(), self._heard[1:-2], now)
        else:
            self._refuse(self._finish(), self.on_damage if self._heard else self.on_silence, now)

    def _finish(self) -> _Order:
        self._asking = False
        return self._orders.popleft()

    def _refuse(self, order: _Order, code: int | None, now: float) -> None:
        if code is not None:
            self._reply(order, bytes([order.frame[1] | 0x80, code]), now)

    def _reply(self, order: _Order, pdu: bytes, now: float) -> None:
        reply = HEADER.pack(order.transaction, 0, len(pdu) + 1, order.unit) + pdu
        at, fault = now + self.delay, order.fault
        match fault:
            case Fault("lost_reply"):
                pass
            case Fault("hang_up"):
                self._send(b"", at)
            case Fault("glued"):
                self._glued += reply
            case Fault("late", delay):
                self._send(reply, at + delay)
            case _:
                data, self._glued = self._glued + reply, b""
                if fault is not None and fault.kind == "repeated":
                    self._glued = reply
                split = fault is not None and fault.kind == "split"
                self._send(data, at, pieces=3 if split else 1)

    def _send(self, data: bytes, at: float, pieces: int = 1) -> None:
        packet = _Packet(max(at, self._next_piece), data, pieces)
        insort(self._outgoing, packet, key=attrgetter("due"))

    def _take(self, now: float) -> bytes:
        taken = b""
        while self._outgoing and self._outgoing[0].due <= now:
            at, data, pieces = self._outgoing.pop(0)
            if not data:
                self.hung_up = True
                break
            if pieces > 1 and len(data) > 1:
                cut = self.faults._random.randrange(1, len(data))
                self._next_piece = at + PIECE_GAP
                rest = _Packet(self._next_piece, data[cut:], pieces - 1)
                # TCP keeps order, so no other reply lands between the pieces.
                behind = [each._replace(due=max(each.due, rest.due)) for each in self._outgoing]
                self._outgoing, data = [rest, *behind], data[:cut]
            taken += data
        return taken

    def _ends_frame_next(self) -> bool:
        return bool(self._outgoing) or self.line._ends_frame_next()

    def _written(self, due: float, began: float, ended: float) -> None:
        self.line._monitor.ended_late(began - due)

    def _abandon(self) -> None:
        self.hung_up = True
