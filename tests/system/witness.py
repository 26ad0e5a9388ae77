"""Simulated devices that keep their own record of what they served and what they applied."""

from bisect import bisect_left
from collections import defaultdict
from operator import itemgetter
from typing import NamedTuple

from rtubus.sim import Controller, RawDevice

SENSORS = range(40)
"""Every table has these. Outside the coils, each read finds new values in them."""
SETTINGS = range(40, 56)
LATEST = 56
SHARED = range(0x7000, 0x7004)
"""For broadcasts: no controller has these."""


class Applied(NamedTuple):
    """One register or coil of a write. `value` is what it meant to the device at that moment."""

    time: float
    table: str
    address: int
    before: int
    word: int
    value: object
    shared: bool = False  # its frame had other values too
    repeated: bool = False


class Witness:
    def __init__(self, *args, random, **kwargs):
        super().__init__(*args, **kwargs)
        self.random = random
        self.served = defaultdict(list)
        self.applied = []
        self._last_frame = None

    def values_served(self, key, since, until):
        """`key` is a point's name, or a function and an address."""
        history = self.served[key]
        recent = history[bisect_left(history, since, key=itemgetter(0)) :]
        return [value for time, value in recent if time <= until]

    def _note_write(self, frame, entries):
        entries = [entry._replace(shared=len(entries) > 1) for entry in entries]
        # A frame of several values that comes again is one write repeated, and not a new order.
        if len(entries) > 1 and frame == self._last_frame:
            self.applied[-len(entries) :] = [entry._replace(repeated=True) for entry in entries]
        else:
            self.applied += entries
        self._last_frame = frame


class RawWitness(Witness, RawDevice):
    def __init__(self, unit, random):
        holding = {address: random.getrandbits(16) for address in (*range(LATEST + 1), *SHARED)}
        blank = dict.fromkeys(SENSORS, 0)
        super().__init__(
            unit, random=random, holding=holding, input=blank, coils=blank, discrete=blank
        )

    def some_address(self):
        return self.random.choice(SENSORS)

    def _read(self, function, address, count, now):
        for each in range(address, min(address + count, SENSORS.stop)) if function > 1 else ():
            self._table(function)[each] = self.random.getrandbits(16 if function > 2 else 1)
        values = super()._read(function, address, count, now)
        for each, value in enumerate(values, address):
            self.served[function, each].append((now, value))
        return values

    def _write(self, function, address, values, now):
        table, before = "coil" if function in (5, 15) else "holding", dict(self._table(function))
        super()._write(function, address, values, now)
        entries = [
            Applied(now, table, each, before[each], word, word)
            for each, word in enumerate(values, address)
        ]
        self._note_write((function, address, values), entries)


class ControllerWitness(Witness, Controller):
    """Its `pv` is new at each read. `numbers` and `bits` are the points that a run writes."""

    def __init__(self, unit, family, random):
        super().__init__(unit, family, random=random, process=False)
        profile = self.profile
        self.scalable = profile.point("dP").writable
        self.numbers = ["setpoint", "SP2", "HAL1"] if self.scalable else ["setpoint"]
        self.bits = [
            name
            for name, point in profile.points.items()
            if name.startswith("Ab1.") and point.bit is not None
        ]
        self.names = ["pv", "dP", *self.numbers, *self.bits[:2]]
        self.rescaled_by_hand = []
        self._names_at = defaultdict(list)
        for name in self.names:
            for address in profile.point(name).addresses:
                self._names_at[address].append(name)

    def some_address(self):
        return self.random.choice(list(self._names_at))

    def _read(self, function, address, count, now):
        self.poke(self.profile.point("pv").addresses[0], self.random.randint(-999, 9000))
        values = super()._read(function, address, count, now)
        for each, value in enumerate(values, address):
            self.served[function, each].append((now, value))
            for name in self._names_at.get(each, ()):
                self.served[name].append((now, self.get(name)))
        return values

    def _write(self, function, address, values, now):
        if address == self.profile.commit_address:
            super()._write(function, address, values, now)
            return
        addresses = range(address, address + len(values))
        points = [self.profile.at("holding", each) for each in addresses]
        before = [point and self.peek(each) for point, each in zip(points, addresses, strict=True)]
        super()._write(function, address, values, now)
        entries = [
            Applied(now, "holding", each, held, word, self.get(point.name))
            for each, held, word, point in zip(addresses, before, values, points, strict=True)
        ]
        self._note_write((function, address, values), entries)
