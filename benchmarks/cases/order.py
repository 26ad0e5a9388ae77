"""What goes on the line first: urgent writes, and polls that follow an alarm."""

import random
import statistics
from collections.abc import Iterator

import anyio
import trio
import trio.testing

import rtubus
from benchmarks.masters.task import waited
from benchmarks.roster import MINIMALMODBUS, POLL, POLL_TRIO, RELEASED_POLL
from benchmarks.run import Run, alike
from benchmarks.tables import Column, Table
from benchmarks.trial import Failed
from benchmarks.workload import LOOP
from rtubus.sim import Controller, Line

OVERTAKEN = 0.001
COLD_ROOMS, ALARMS, SLOW_PERIOD = 64, 32, 60.0
HIGH_TEMPERATURE = 1 << 9
FLAT_OUT, FOLLOWING = "everything flat out", "following the alarm word"


def urgent(run: Run) -> Iterator[Table]:
    """Urgent writes at random moments on a full line."""
    table = Table(
        "urgent",
        "Urgent writes on a full line",
        [
            Column("writes", "Writes", "d", shown="sum"),
            Column("overtaken", "Overtaken by over 1 ms", "d", shown="sum"),
            Column("mean", "Mean wait, ms", better="less"),
            Column("longest", "Longest wait, ms", better="less"),
        ],
        "The wait is from the call to the start of its frame; one poll takes 18 ms. A write is "
        "overtaken if the simulator heard a poll start more than 1 ms after the call.",
    )
    others = (MINIMALMODBUS, RELEASED_POLL)
    entries = alike((POLL, POLL_TRIO, *others), LOOP.but(write_every=0.025))
    for name, window in run.in_turns(entries, rounds=run.fewer_rounds, stretch=2.5):
        polls = [each.time for each in window.requests if not each.values]
        writes = [each for each in window.requests if each.values]
        spans = [(each.time - waited(each.values[0], each.time), each.time) for each in writes]
        # The first may have been wanted before the master was stopped.
        spans = [span for span in spans[1:] if span[0] > window.start]
        waits = [1e3 * (sent - called) for called, sent in spans]
        table.add(
            name,
            writes=len(spans),
            overtaken=sum(any(a + OVERTAKEN < poll < b for poll in polls) for a, b in spans),
            **({"mean": statistics.fmean(waits), "longest": max(waits)} if waits else {}),
            **window.counts,
        )
    table.compare(POLL, others)
    yield table


def follow(run: Run) -> Iterator[Table]:
    """How soon an alarm on one of 64 X34s is known, with its temperatures."""
    table = Table(
        "follow",
        f"An alarm on one of {COLD_ROOMS} X34s at 9600 baud",
        [
            Column("mean", "Mean seconds until it is known", ".2f", "less"),
            Column("longest", "Longest", ".2f", "less"),
        ],
        f"In virtual time, with {ALARMS} alarms a round. An alarm is known once it has been read, "
        "and all the live points after it began. The second way polls `alarms` flat out, and the "
        f"other points every {SLOW_PERIOD:g} s with `follow`.",
        label="Polling",
    )
    for seed in range(run.fewer_rounds if run.has(POLL) else 0):
        for way in (FLAT_OUT, FOLLOWING):
            clock = trio.testing.MockClock(autojump_threshold=0)
            delays = trio.run(_alarm_delays, way, seed, clock=clock)
            table.add(way, mean=statistics.fmean(delays), longest=max(delays))
    table.compare(FOLLOWING, [FLAT_OUT])
    yield table


async def _alarm_delays(way: str, seed: int) -> list[float]:
    rooms = [Controller(unit, "x34", process=False) for unit in range(1, COLD_ROOMS + 1)]
    chance, live, delays = random.Random(seed), rooms[0].profile.default_poll, []
    raised: dict[str, tuple[float, set[str]]] = {}

    async def watch(stream: rtubus.PollStream) -> None:
        async with stream:
            async for reading in stream:
                began, unread = raised.get(reading.device, (0.0, set()))
                # The temperature and the alarm word change at once, so neither can pass when old.
                fresh = {"pv": 12, "alarms": HIGH_TEMPERATURE}.get(reading.point, reading.value)
                if reading.point in unread and reading.value is not None and reading.value == fresh:
                    unread.remove(reading.point)
                    if not unread:
                        delays.append(anyio.current_time() - began)

    async with rtubus.open_bus(Line(rooms, log=0)) as bus, anyio.create_task_group() as group:
        devices = [bus.device(room.unit, "x34") for room in rooms]
        if way == FLAT_OUT:
            group.start_soon(watch, bus.poll(devices, live, every=0))
        else:
            rest = [name for name in live if name != "alarms"]
            group.start_soon(watch, bus.poll(devices, ["alarms"], every=0))
            group.start_soon(watch, bus.poll(devices, rest, every=SLOW_PERIOD, follow=["alarms"]))
        await anyio.sleep(10)
        for room, device in chance.sample(list(zip(rooms, devices, strict=True)), ALARMS):
            await anyio.sleep(chance.uniform(0, 2.5))
            room.set("pv", 12)
            room.set("alarms", HIGH_TEMPERATURE)
            raised[device.name] = anyio.current_time(), set(live)
        with anyio.move_on_after(2 * SLOW_PERIOD):
            while len(delays) < ALARMS:
                await anyio.sleep(1)
        group.cancel_scope.cancel()
    if len(delays) < ALARMS:
        raise Failed(f"only {len(delays)} of {ALARMS} alarms became known, polling {way}")
    return delays
