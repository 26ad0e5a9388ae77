"""The C core alone, on a clock that the test moves."""

import math

from rtubus.wire._core import ffi, lib
from rtubus.wire.driver import Link, to_ns
from rtubus.wire.frames import seal
from rtubus.wire.jobs import Job
from rtubus.wire.looped import LoopedDriver
from rtubus.wire.messages import read_request
from rtubus.wire.timing import Timing

CHARACTER = Timing(38400).character
READ = read_request(1, 3, 0, 1)


def reply(value, unit=1):
    return seal(bytes([unit, 3, 2]) + value.to_bytes(2))


def packet(transaction, frame):
    """An RTU frame as Modbus TCP carries it."""
    return transaction.to_bytes(2) + bytes(2) + (len(frame) - 2).to_bytes(2) + frame[:-2]


class Core(LoopedDriver):
    """`written` has the time and the bytes of each request. Time 0 is after the opening rest."""

    def __init__(self, framing="rtu", opened=-2.0):
        self.time, self.written, self._jobs = opened, [], 0
        link = Link(Timing(38400), 0.016, echo=False, framing=framing)
        super().__init__("core", link, lambda: self.time + 2)
        self.time = 0.0

    def ask(self, request=READ, timeout=0.05, **options):
        self._jobs += 1
        self.add(Job(self._jobs, request, timeout, **options))
        self.until(self.time)

    def hear(self, at, data):
        self.until(at)
        self._receive(data)
        self.until(at)

    def until(self, end):
        while True:
            if sent := lib.rtu_stage_step(self._stage, to_ns(self._now())):
                self._write(ffi.buffer(sent.bytes, sent.size)[:])
                lib.rtu_stage_sent(self._stage, to_ns(self._now()))
            if self.time >= end:
                return
            self.time = min(end, math.nextafter(self._stage.wake_ns / 1e9, math.inf) - 2)

    def ended(self):
        """The outcome, the data and the end of each report so far."""
        return [(each.outcome.name, each.data, each.ended - 2) for each in self.collect()]

    def outcomes(self):
        return [report[:2] for report in self.ended()]

    def _read(self):
        return b""

    def _write(self, frame):
        self.written.append((self.time, frame))

    async def aclose(self):
        pass
