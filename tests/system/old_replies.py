"""On a calm line, replies come that answer older requests than the guard's window allows for. Is
any of them taken for the wrong value?"""

import trio

import rtubus
from rtubus import Quality
from rtubus.tasks import plain_task_group
from tests.support.lines import collect
from tests.system.witness import SENSORS

PERIOD = 1.0
CRAWL = 40.0


async def judge_new_connection(calls, line):
    """The adapter is plugged in again, and hands over an old reply before the first true one."""
    line.connected = False
    await _read_everything(calls, 0.2)
    line.connected = line.stale_reply = True
    await _read_everything(calls, 3)
    line.stale_reply = False


async def judge_crawling_unit(calls, random):
    """One unit becomes slower than `late_window`, and may queue its requests. An undeclared one is
    the hard case, as its reads cannot be given other lengths."""
    undeclared = [each for each in calls.witnesses if each not in calls.devices]
    witness = random.choice([*calls.witnesses, *undeclared * 3])
    witness.latency, witness.queues = random.uniform(0.6, 3), random.random() < 0.6
    await _read_everything(calls, CRAWL)


async def _read_everything(calls, seconds):
    since = trio.current_time()
    async with plain_task_group() as group:
        for witness in calls.witnesses:
            group.start_soon(
                _poll if witness in calls.devices else _call, calls, witness, seconds, since
            )


async def _poll(calls, witness, seconds, since):
    async with calls.bus.poll(calls.devices[witness], witness.names, every=PERIOD) as stream:
        for reading in await collect(stream, seconds):
            if reading.quality is Quality.GOOD:
                calls.check(witness, reading.point, reading.value, since, reading.time)


async def _call(calls, witness, seconds, since):
    with trio.move_on_after(seconds):
        while True:
            address = calls.random.choice(SENSORS)
            try:
                (value,) = await calls.bus.read(witness.unit, address)
            except (rtubus.NoReply, rtubus.BadReply, rtubus.PortLost):
                pass
            else:
                calls.check(witness, (3, address), value, since)
            await trio.sleep(PERIOD / 2)
