"""Controllers of literal registers, taken from the manuals. No profile has a part in them."""

import math
from contextlib import asynccontextmanager

import rtubus
from rtubus.sim import Line, RawDevice
from rtubus.sim.device import refusal
from tests.profiles.manuals import k, km1e, km5, x34

END = -8000


class Literal(RawDevice):
    """It is not ready within `busy`, a span of time, and lacks the parameters in `absent`.
    `on_write(address, word, now)` may refuse a write, and `later` changes a register in time."""

    def __init__(self, manual, words, unit=1, without=(), same=()):
        spans = (range(first, last + 1) for first, last in manual.spans)
        holding = {address: 0 for span in spans for address in span} | manual.settings | words
        holding = {address: word for address, word in holding.items() if address not in without}
        super().__init__(unit, holding=holding, max_read=manual.max_read)
        self.profile, self.busy, self.absent = manual.profile, (math.inf, math.inf), set()
        self._same, self._coming = [*manual.same, *same], []
        for group in self._same:
            given = [holding[at] for at in group if at in words or at in manual.settings]
            self.holding.update(dict.fromkeys(group, given[0] if given else 0))

    def on_write(self, address, word, now):
        pass

    def later(self, time, address, word):
        self._coming.append((time, address, word))

    def written(self):
        return [(write.address, *write.words) for write in self.writes]

    def _check(self, addresses, now):
        self.holding.update((at, word) for time, at, word in self._coming if time <= now)
        self._coming = [change for change in self._coming if change[0] > now]
        if self.busy[0] <= now < self.busy[1] or self.absent.intersection(addresses):
            raise refusal(6)

    def _read(self, function, address, count, now):
        self._check(range(address, address + count), now)
        return super()._read(function, address, count, now)

    def _write(self, function, address, values, now):
        self._check([address], now)
        if self.on_write(address, values[0], now) != "ignore":
            super()._write(function, address, values, now)
            for group in self._same:
                if address in group:
                    self.holding.update(dict.fromkeys(group, values[0]))


def text(address, letters):
    return dict(enumerate(letters.encode(), address))


def a_km5(words=None, *, serial=1, **keys):
    """Its first program is at 0x2880: in use, and with two segments, at 100.0 and 200.0."""
    known = {21: 27, **text(0x80A, "KM5PHCRRRDSE"), 0x826: serial, 0x244: 1, 0x287D: 1, 0x287E: 1}
    program = {0x2880: 3, 0x2885: 1000, 0x2886: 10, 0x288A: 2000, 0x288B: 10, 0x288F: END}
    return Literal(km5.MANUAL, known | program | (words or {}), same=[(6, 0x284C)], **keys)


def a_k(words=None, *, code=11, name="K48", **keys):
    known = {21: code, **text(0x800, name), **text(0x80A, "K48-HCRR"), 0x244: 1, 0x245: 1}
    timer_and_program = {0x2853: 1, 0x2855: 100, 0x2858: 3}
    return Literal(k.MANUAL, known | timer_and_program | (words or {}), same=[(6, 0x284A)], **keys)


def a_km1(order_code, code=20, **keys):
    return Literal(km1e.MANUAL, {21: code, **text(0x80A, order_code)}, **keys)


def an_x34(words=None, **keys):
    types = {0x2C03 + 4 * event: 1 for event in range(14)}
    same = [(address, 0x287D + event) for event, address in enumerate(types)]
    return Literal(x34.MANUAL, {0x202: 1, **types} | (words or {}), same=same, **keys)


@asynccontextmanager
async def attached(*literals, declared=None):
    """Give a `Device` for each, named oven1 and so on."""
    async with rtubus.open_bus(Line(literals, baud=9600)) as bus:
        yield [bus.device(x.unit, declared or x.profile, name=f"oven{x.unit}") for x in literals]
