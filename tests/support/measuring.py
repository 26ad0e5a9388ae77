"""Measuring simulated lines in virtual time, and playing recorded traffic to a sniffer."""

import rtubus
from rtubus.profiles import load_profile
from rtubus.sim import Line
from rtubus.survey.advice import advise
from rtubus.survey.bench import bench_line
from rtubus.survey.figures import Subject
from rtubus.survey.sniff.sniffer import Sniffer
from rtubus.wire.driver import Link
from rtubus.wire.frames import seal
from rtubus.wire.messages import read_request
from rtubus.wire.timing import Timing
from tests.support.virtual import run_virtual

TIMING = Timing(38400)


def subjects(units, profile=None):
    return [Subject(unit, f"unit{unit}", profile and load_profile(profile)) for unit in units]


def bench(line, profile=None, units=None, seconds=1.5, **options):
    async def main():
        asked = subjects(units or [device.unit for device in line.devices], profile)
        async with rtubus.open_bus(line, retries=0) as bus:
            return await bench_line(bus, line.timing, asked, seconds=seconds, **options)

    return run_virtual(main)


def advice(figures):
    return dict(advise(figures))


def ask(unit, address, count=1):
    return read_request(unit, 3, address, count).frame


def answer(unit, *words):
    return seal(bytes([unit, 3, 2 * len(words)]) + b"".join(word.to_bytes(2) for word in words))


class Traffic:
    """Frames on a wire, which begins with a second of silence."""

    def __init__(self, timing=TIMING):
        self.frames, self.now, self.timing = [], 1.0, timing

    def put(self, data, after=TIMING.t35):
        self.frames.append((self.now + after, data))
        self.now += after + len(data) * self.timing.character
        return self

    def read(self, unit, address, *words, after=TIMING.t35, latency=0.005):
        return self.put(ask(unit, address, len(words)), after).put(answer(unit, *words), latency)

    def sniff(self, known=(), tick=0.0):
        return sniff(self.frames, known, tick)


def sniff(frames, known=(), tick=0.0):
    """What is heard of (start, bytes) pairs, and the figures. An adapter may batch on a `tick`."""
    sniffer, reads, heard = Sniffer("line", Link(TIMING, 0.016), known, 0.0), {}, []
    for start, data in frames:
        for index, byte in enumerate(data, 1):
            at = start + index * TIMING.character
            at = (at // tick + 1) * tick if tick else at
            reads[at] = reads.get(at, b"") + bytes([byte])
    for at in sorted(reads):
        while sniffer.deadline < at:
            heard += sniffer.advance(sniffer.deadline)
        heard += sniffer.feed(reads[at], at)
    while sniffer.deadline < at + 2:
        heard += sniffer.advance(sniffer.deadline)
    return heard, sniffer.figures("port", at)


def sniff_behind(adapter, frames, timing):
    """The figures of a sniffer that gets (start, bytes) pairs through a simulated adapter."""
    line = Line([], baud=timing.baud, adapter=adapter, log=0)
    sniffer = Sniffer("line", Link(timing, 0.016), (), 0.0)
    upcoming = list(reversed(frames))
    while (now := line.next_event()) is not None or upcoming:
        if upcoming and (now is None or upcoming[-1][0] <= now):
            start, data = upcoming.pop()
            line.inject(data, at=start)
        elif data := line.advance(now):
            sniffer.feed(data, last := now)
    return sniffer.figures("port", last)


def results(heard):
    return [each.exchange.result for each in heard]


def credited(heard):
    """The unit, the address and the words of each read whose reply was credited."""
    return [
        (request.unit, request.address, request.values(exchange.answer.data))
        for exchange, _, _ in heard
        if exchange.result == "replied" and (request := exchange.request).is_read
    ]
