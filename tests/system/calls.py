"""The calls that a simulated application makes. Each checks what it is told."""

import itertools
import math
from collections import Counter, defaultdict
from contextlib import contextmanager

import trio

import rtubus
from rtubus import Priority, Quality, WriteResult
from tests.system.ledger import Entry, Violation
from tests.system.witness import LATEST, SENSORS, SETTINGS, SHARED, RawWitness

TABLES = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
OLDEST_SAMPLE = 1.0
"""How long before its time a value may have been served: a late reply can answer a retry."""
LONGEST_REQUEST = 0.1
"""A request that has begun when its caller leaves still reaches the device."""


class Calls:
    def __init__(self, bus, witnesses, random):
        self.bus, self.witnesses, self.random = bus, witnesses, random
        self.devices = {
            witness: bus.device(
                witness.unit,
                witness.profile,
                silence=witness.silence,
                pause=witness.pause,
                pause_after_write=witness.deaf_after_write or witness.stale_after_write,
            )
            for witness in witnesses
            if not isinstance(witness, RawWitness)
        }
        self.entries = defaultdict(list)
        self.writing = Counter()
        self.counts = Counter()
        self._words = itertools.count(1)
        # With no multiple of ten among them, none looks like another on the wrong scale.
        self._numbers = itertools.cycle(number for number in range(101, 1000) if number % 10)

    def choices(self, witness):
        if isinstance(witness, RawWitness):
            reads = [self.read_raw] * 4 + [self.read_cached]
            return [*reads, self.write_raw, self.write_raw, self.write_coils, self.write_latest]
        calls = [self.read_named] * 4 + [self.write_number, self.write_numbers, self.command]
        return calls + [self.write_bit, self.write_scale] * witness.scalable

    def priority(self):
        return self.random.choice(list(Priority))

    # Reads

    async def read_raw(self, witness):
        table = self.random.choice(["holding", "holding", *TABLES])
        end = SETTINGS.stop if table == "holding" else SENSORS.stop
        count = self.random.choice((1, 1, 2, 2, 4, 16))
        address, since = self.random.randrange(end - count + 1), trio.current_time()
        values = await self.bus.read(
            witness.unit, address, count, table=table, priority=self.priority()
        )
        for each, value in zip(range(address, address + count), values, strict=True):
            self.check(witness, (TABLES[table], each), value, since)

    async def read_cached(self, witness):
        address, since = self.random.choice(SETTINGS[:4]), trio.current_time() - 5 - OLDEST_SAMPLE
        told = [entry for entry in self.entries[witness][-50:] if entry.least]
        since = max([since, *(entry.start for entry in told)])
        (value,) = await self.bus.read(witness.unit, address, max_age=5, priority=self.priority())
        self.check(witness, (3, address), value, since)

    async def read_named(self, witness):
        names, since = self.some_names(witness), trio.current_time()
        readings = await self.devices[witness].read_many(names, priority=self.priority())
        for name in names:
            self.check_reading(witness, readings[name], since)

    def some_names(self, witness):
        return self.random.sample(witness.names, self.random.randint(1, 3))

    def check_reading(self, witness, reading, since):
        """`since` is a time before the read or the poll's round began."""
        if reading.quality is not Quality.GOOD:
            if reading.value is not None:
                raise Violation(f"wrong value: {reading} is not good and has a value")
            return
        # A master cannot see an operator change the scale between two frames. `pv` needs only one.
        if reading.point == "pv" or all(at < since for at in witness.rescaled_by_hand):
            since = max(since, reading.time - OLDEST_SAMPLE)
            self.check(witness, reading.point, reading.value, since, reading.time)

    def check(self, witness, key, value, since, until=math.inf):
        served = witness.values_served(key, since, until)
        if value not in served:
            raise Violation(
                f"wrong value: {value!r} for {key} of {witness} at {trio.current_time():.4f} s; "
                f"since {since:.4f} s it had served {served}"
            )
        self.counts["values checked"] += 1

    # Writes

    async def write_raw(self, witness):
        count = self.random.choice((1, 1, 3))
        address = self.random.choice(SETTINGS[: self.random.choice((4, -count))])
        words = [next(self._words) for _ in range(count)]
        with self.record([witness], _words("holding", address, words)):
            await self.bus.write(
                witness.unit,
                address,
                words,
                priority=self.priority(),
                verify=self.random.random() < 0.2,
            )

    async def write_coils(self, witness):
        number = next(self._words)
        bits = [number >> bit & 1 for bit in range(self.random.choice((1, 16)))]
        address = self.random.randrange(SENSORS.stop - len(bits))
        with self.record([witness], _words("coil", address, bits)):
            await self.bus.write(witness.unit, address, bits, table="coil")

    async def write_latest(self, witness):
        word = next(self._words)
        with self.record([witness], _words("holding", LATEST, [word]), latest=LATEST) as results:
            results.append(await self.bus.write(witness.unit, LATEST, word, latest=True))

    async def broadcast(self, _):
        address, word = self.random.choice(SHARED), next(self._words)
        listeners = [witness for witness in self.witnesses if isinstance(witness, RawWitness)]
        with self.record(listeners, _words("holding", address, [word]), acknowledged=False):
            await self.bus.write(0, address, word, priority=self.priority())

    async def write_number(self, witness):
        name = self.random.choice(witness.numbers)
        await self._write_point(witness, name, next(self._numbers))

    async def write_scale(self, witness):
        await self._write_point(witness, "dP", self.random.randrange(2))

    async def write_bit(self, witness):
        await self._write_point(witness, self.random.choice(witness.bits), self._coin())

    async def write_numbers(self, witness):
        values = {name: next(self._numbers) for name in witness.numbers}
        points = [_point(witness, name, value) for name, value in values.items()]
        with self.record([witness], points, stops_midway=True):
            await self.devices[witness].write_many(values, priority=self.priority())

    async def command(self, witness):
        (address,) = witness.profile.point("alarm_acknowledge").write_addresses
        with self.record([witness], _words("holding", address, [1])):
            await self.devices[witness].write("alarm_acknowledge", True, priority=self.priority())

    async def _write_point(self, witness, name, value):
        options = {each: self.random.random() < 0.2 for each in ("if_changed", "verify", "latest")}
        latest = name if options["latest"] else None
        with self.record([witness], [_point(witness, name, value)], latest=latest) as results:
            device = self.devices[witness]
            results.append(await device.write(name, value, priority=self.priority(), **options))

    def _coin(self):
        return self.random.random() < 0.5

    @contextmanager
    def record(self, witnesses, entries, *, acknowledged=True, stops_midway=False, latest=None):
        """Enter a write in the ledger, and then what its caller may conclude."""
        for witness in witnesses:
            self.entries[witness] += entries
        self.writing.update(witnesses)
        start, results, grace = trio.current_time(), [], 0.0
        told, least, possible = "written", int(acknowledged), True
        try:
            yield results
            if results and results[0] is not WriteResult.WRITTEN:
                told, least, possible = results[0], 0, False
        except rtubus.Error as error:
            told, least = repr(error), int(isinstance(error, rtubus.NotVerified))
            unknown = isinstance(error, rtubus.OutcomeUnknown)
            possible = bool(least) or unknown or stops_midway
            grace = LONGEST_REQUEST
            raise
        except trio.Cancelled:
            told, least, grace = "cancelled", 0, LONGEST_REQUEST
            raise
        finally:
            self.writing.subtract(witnesses)
            self.counts["writes acknowledged"] += least
            for entry in entries:
                entry.cancelled, entry.latest = told == "cancelled", latest
                entry.start, entry.end = start, trio.current_time() + grace
                entry.told, entry.least, entry.most = told, least, entry.most if possible else 0


def _words(table, address, words):
    """Raw writes and commands, which are never sent twice."""

    def entry(*wanted):
        return Entry(str(wanted), lambda got: (got.table, got.address, got.word) == wanted, most=1)

    return [entry(table, each, word) for each, word in enumerate(words, address)]


def _point(witness, name, value):
    """A plain value, which may be written again. One bit must leave the others as they were."""
    point = witness.profile.point(name)

    def fits(applied):
        if applied.address not in point.write_addresses:
            return False
        if point.bit is None:
            return applied.value == value
        return applied.word == applied.before & ~(1 << point.bit) | value << point.bit

    return Entry(f"{name} = {value}", fits, most=math.inf)
