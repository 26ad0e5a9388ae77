"""One run of the whole system: a plant, its users and its misfortunes, all from one seed."""

import math
from collections import Counter
from contextlib import suppress
from random import Random
from unittest.mock import patch

import trio

import rtubus
from rtubus import Quality
from rtubus.schedule.scheduler import Scheduler
from rtubus.tasks import plain_task_group
from rtubus.wire.virtual import VirtualDriver
from tests.support.virtual import run_virtual
from tests.system.calls import Calls
from tests.system.ledger import Violation, check_writes
from tests.system.old_replies import judge_crawling_unit, judge_new_connection
from tests.system.outage import judge_outage
from tests.system.plants import SLOWED, Plant

LONGEST_CALL = 120.0
LONGEST_RUN = 20_000.0
RECOVERY = 20.0
"""Longer than the slowest reopening of a port and the slowest probe of a unit."""
RECOVERY_BY_GATEWAY = 130.0


def simulate(seed, requests=2000):
    """Run a plant until about so many requests have crossed its line. Returns the counts."""
    scheduling = {"_ALLOW_DETERMINISTIC_SCHEDULING": True, "_r": Random(seed)}
    try:
        with patch.multiple("trio._core._run", **scheduling), skipping_idle_turns(), no_spinning():
            return run_virtual(World(seed).run, requests)
    except Exception as error:
        first = error
        while isinstance(first, ExceptionGroup):  # several callers can meet one fault
            first = first.exceptions[0]
        first.add_note(f"seed {seed}: python -m tests.system --seed {seed} --plants 1 --trace")
    raise first


def skipping_idle_turns():
    """Where the driver would be the next task to wake, move the clock and spare trio the turn."""
    sleep = VirtualDriver._sleep_until

    async def sleep_until(driver, until):
        loop, wait = trio.lowlevel.current_statistics(), until - trio.current_time()
        undisturbed = not loop.tasks_runnable and trio.current_effective_deadline() > until
        # Tasks later in trio's current batch do not count as runnable, so there must be an end.
        if undisturbed and 0 < wait < loop.seconds_to_next_deadline < math.inf:
            trio.lowlevel.current_clock().jump(wait)
        else:
            await sleep(driver, until)

    return patch.object(VirtualDriver, "_sleep_until", sleep_until)


def no_spinning():
    """A scheduler that never lets time pass, or a run that never ends, would not give its seed."""
    turn, at, count = Scheduler.turn, None, 0

    def counted(scheduler, stage, now):
        nonlocal at, count
        at, count = now, count + 1 if now == at else 0
        if count > 10_000:
            raise Violation(f"spin: the scheduler takes turn after turn at {now:.4f} s")
        if now > LONGEST_RUN:
            raise Violation(f"hang: the run goes on after {LONGEST_RUN:.0f} s")
        return turn(scheduler, stage, now)

    return patch.object(Scheduler, "turn", counted)


class World:
    def __init__(self, seed):
        self.random = random = Random(seed)
        self.plant = plant = Plant(seed, random)
        self.witnesses, self.line, self._polling = plant.witnesses, plant.line, plant.polling
        self.counts = Counter(plants=1)
        self._stormy = True
        self._last_readings = {}

    async def run(self, requests):
        async with rtubus.open_bus(self.plant.port) as bus:
            self.bus, self.calls = bus, Calls(bus, self.witnesses, self.random)
            await self._storm(requests)
            judged = await judge_outage(bus, self.plant, self.calls.devices, self.random)
            self.counts["healthy units judged in an outage"] += judged
            if not self.plant.gateway and self.random.random() < 0.5:
                await self._old_replies()
        return self._audit()

    async def _storm(self, requests):
        async with plain_task_group() as polls:
            for witness in self.calls.devices:
                for _ in range(self.random.randint(self._polling, 2)):
                    polls.start_soon(self._poll, witness)
            async with plain_task_group() as storm:
                for _ in range(self.random.randint(1, 3 if self._polling else 8)):
                    storm.start_soon(self._use)
                storm.start_soon(self._meddle)
                while self.line.statistics().requests < requests:
                    await trio.sleep(1)
                self._stormy = False
            await self._recover()
            polls.cancel_scope.cancel()

    # Users

    async def _use(self):
        random, pace = self.random, self.random.choice((0.01, 0.1, 0.5))
        pace = 0.7 if self._polling else pace
        while self._stormy:
            await trio.sleep(random.expovariate(1 / pace))
            witness = random.choice(self.witnesses)
            async with plain_task_group() as burst:
                for _ in range(random.choice((1, 1, 1, 2, 5))):
                    burst.start_soon(self._call, witness)

    async def _call(self, witness):
        random, calls = self.random, self.calls
        broadcast = random.random() < 0.01 and not self.plant.gateway
        call = calls.broadcast if broadcast else random.choice(calls.choices(witness))
        impatient = random.random() < 0.1
        self.counts["calls"] += 1
        with trio.move_on_after(random.expovariate(20) if impatient else LONGEST_CALL) as scope:
            try:
                await call(witness)
            except rtubus.Error as error:
                if type(error) in (rtubus.Error, rtubus.InvalidValue, rtubus.ConfigError):
                    raise Violation(f"wrong error: {call.__name__} raised {error!r}") from error
                self.counts[f"calls that raised {type(error).__name__}"] += 1
                await trio.sleep(0.2 * (not impatient))  # or a lost port is all that a run tests
        self.counts["calls cancelled"] += scope.cancelled_caught
        if scope.cancelled_caught and not impatient:
            raise Violation(f"call never ended: {call.__name__} on {witness}")

    async def _poll(self, witness):
        """Polls come and go, and the last stays for the recovery."""
        random, calls = self.random, self.calls
        while True:
            names, every = calls.some_names(witness), random.choice((0, 0, 0.1, 0.5, 2))
            priority = calls.priority() if every else rtubus.Priority.LOW
            poll = self.bus.poll(calls.devices[witness], names, every=every, priority=priority)
            began = dict.fromkeys(names, trio.current_time())
            leave_at = trio.current_time() + random.expovariate(1 / 20)
            self._last_readings[poll] = latest = dict.fromkeys(names)
            async with poll:
                async for reading in poll:
                    calls.check_reading(witness, reading, began[reading.point] - 1)
                    began[reading.point], latest[reading.point] = reading.time, reading
                    if self._stormy and trio.current_time() > leave_at:
                        break
            del self._last_readings[poll]

    # Misfortunes, beside the line's own faults

    async def _meddle(self):
        events = (self._kill, self._slow_down, self._unplug, self._rescale, self._rescale)
        events += (self._cut_power, self._spoil_register, self._stall_on_writes)
        async with plain_task_group() as group:
            while self._stormy:
                await trio.sleep(self.random.expovariate(1 / 4))
                group.start_soon(self.random.choice(events), self.random.choice(self.witnesses))

    async def _kill(self, witness):
        self.counts["units killed"] += 1
        witness.online = False
        await trio.sleep(self.random.expovariate(1 / 3))
        witness.online = True

    async def _cut_power(self, _):
        async with plain_task_group() as group:
            for witness in self.random.sample(self.witnesses, len(self.witnesses) // 2):
                group.start_soon(self._kill, witness)

    async def _slow_down(self, witness):
        """One that queues requests is kept so quick that three retries fit in `late_window`."""
        self.counts["units slowed"] += 1
        witness.queues = self.random.random() < 0.3
        witness.latency = self.random.uniform(SLOWED, 0.12 if witness.queues else 0.3)
        await trio.sleep(self.random.expovariate(1 / 3))
        witness.latency, witness.queues = 30 / self.line.timing.baud, False

    async def _spoil_register(self, witness):
        self.counts["registers spoiled"] += 1
        witness.bad_addresses = {witness.some_address(): self.random.choice((None, 4))}
        await trio.sleep(self.random.expovariate(1 / 5))
        witness.bad_addresses = {}

    async def _stall_on_writes(self, witness):
        self.counts["units busy after writes"] += 1
        witness.busy_after_write = self.random.uniform(0.1, 1)
        await trio.sleep(self.random.expovariate(1 / 3))
        witness.busy_after_write = 0

    async def _unplug(self, _):
        self.counts["unpluggings"] += 1
        port = self.plant.port
        port.connected = False
        await trio.sleep(self.random.expovariate(2))
        if port is self.line and not port.connected and not self.bus.statistics().connected:
            self.line.echo = self.random.random() < 0.3  # it may be another adapter
        port.connected = True

    async def _rescale(self, witness):
        """An operator changes dP, though not between a write and the read that prepares it."""
        if witness in self.calls.devices and witness.scalable and not self.calls.writing[witness]:
            self.counts["dP changes by hand"] += 1
            witness.set("dP", 1 - witness.get("dP"))
            witness.rescaled_by_hand.append(trio.current_time())

    # Afterwards

    async def _recover(self):
        self.counts["transactions"] = self.line.statistics().requests
        self.line.faults.stop()
        self.plant.port.faults.stop()
        await trio.sleep(1)
        await self._await_everyone()
        calm = trio.current_time()
        for witness in self.witnesses:
            for call in dict.fromkeys(self.calls.choices(witness)):
                try:
                    with trio.fail_after(LONGEST_CALL):
                        await call(witness)
                except (rtubus.Error, trio.TooSlowError) as error:
                    raise Violation(f"no recovery: {call.__name__}: {error!r}") from error
        with trio.move_on_after(LONGEST_CALL):
            while self._stale_readings(calm):
                await trio.sleep(1)
        if stale := self._stale_readings(calm):
            raise Violation(f"no recovery: polls are left at {stale}")

    async def _old_replies(self):
        self.counts["plants with old replies and a crawling unit"] += 1
        await self._await_everyone()
        await judge_new_connection(self.calls, self.line)
        await judge_crawling_unit(self.calls, self.random)

    async def _await_everyone(self):
        with trio.move_on_after(RECOVERY_BY_GATEWAY if self.plant.gateway else RECOVERY):
            for witness in self.witnesses:
                await self._await_return(witness)

    async def _await_return(self, witness):
        while True:
            with suppress(rtubus.NoReply, rtubus.PortLost):
                return await self.bus.read(
                    witness.unit, 0x200 if witness in self.calls.devices else 0
                )
            await trio.sleep(0.5)

    def _stale_readings(self, calm):
        return [
            (name, reading)
            for latest in self._last_readings.values()
            for name, reading in latest.items()
            if reading is None or reading.time < calm or reading.quality is not Quality.GOOD
        ]

    def _audit(self):
        if not self.plant.gateway:  # which keeps the silences itself
            self._audit_silences()
        for witness in self.witnesses:
            check_writes(witness, self.calls.entries[witness])
            if getattr(witness, "checksum_owed", False) and not self._checksum_refused(witness):
                raise Violation(f"checksum left out: {witness}")
        faults = self.line.faults.injected
        if self.plant.gateway:
            self.counts["plants behind a gateway"] = 1
            faults += self.plant.port.faults.injected
        self.counts["faults"] = faults.total()
        self.counts["line seconds"] = round(trio.current_time())
        return self.counts + self.calls.counts + Counter({f"fault {k}": faults[k] for k in faults})

    def _audit_silences(self):
        seen = self.line.statistics()
        if self.plant.adapter is None:
            if seen.early or seen.unrested or seen.bad_requests:
                raise Violation(f"silence cut short: {seen}")
            return
        # An adapter hides bytes for a while, so only what the master knew of can be held against
        # it: its own last request, and a reply that began before any timeout could end.
        t35, request = self.line.timing.t35, None
        known_until = stray_until = -math.inf
        for frame in self.line.frames:
            if frame.source == "master":
                if frame.start < known_until + t35 - 1e-6:
                    raise Violation(f"silence cut short: {frame} after {known_until:.6f} s")
                request, known_until = frame, frame.end
            elif frame.source == "device":
                timely = request and stray_until < frame.start < request.end + 0.02
                if timely and frame.data[:2] == request.data[:2] and not frame.fault:
                    request, known_until = None, frame.end
                else:  # the master may take it for the next reply
                    stray_until = frame.end + 0.05

    def _checksum_refused(self, witness):
        start = bytes([witness.unit, 6]) + witness.profile.commit_address.to_bytes(2)
        sent = [frame for frame in self.line.frames if frame.source == "master"]
        return [frame.fault for frame in sent if frame.data[:4] == start][-1:] == ["exception"]
