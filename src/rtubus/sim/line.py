"""A simulated RS-485 line, with no I/O and no clock of its own."""

from collections.abc import Iterable

from rtubus.errors import ConfigError
from rtubus.sim import damage
from rtubus.sim.adapter import Adapter
from rtubus.sim.cable import Cable
from rtubus.sim.device import Device, exception_reply
from rtubus.sim.faults import NEED_NO_REPLY, Fault, Faults
from rtubus.sim.log import Frame, SeenRequest, as_frame, as_request
from rtubus.sim.monitor import LineStatistics
from rtubus.sim.transmission import Transmission
from rtubus.wire.frames import crc
from rtubus.wire.messages import BROADCAST
from rtubus.wire.timing import Timing

MAX_GRANULARITY = 0.008
"""Well under the 20 ms after which a master may take a frame to be cut off."""


class Line(Cable):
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
        if not 0 <= granularity <= MAX_GRANULARITY:
            raise ConfigError(f"granularity is from 0 to {MAX_GRANULARITY} s, not {granularity!r}")
        if log < 0:
            raise ConfigError(f"log is a number of frames, not {log!r}")
        timing = Timing(baud, parity, stop_bits)
        super().__init__(timing, adapter or Adapter(), echo, granularity, log, idle_close)
        self.devices = list(devices)
        for device in self.devices:
            device._join(baud)
        self.faults = faults or Faults()
        self.stale_reply = stale_reply
        self._fresh = True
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
