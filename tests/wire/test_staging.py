"""The jobs that the core holds ahead, and the replies that it gathers behind."""

import time

import anyio
import pytest

import rtubus
from rtubus import Priority
from tests.support.lines import controller_line, declare
from tests.support.virtual import virtual


async def delays(baud, **poll):
    """For each reading of 32 units, the time from the end of its reply to its delivery."""
    line = controller_line(32, baud=baud)
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), ["pv"], **poll) as stream:
        arrivals = [(await anext(stream), anyio.current_time()) for _ in range(96)]
    return [at - reading.time - 9 * line.timing.character for reading, at in arrivals]


@pytest.mark.parametrize("baud", [9600, 38400, 115200])
@pytest.mark.parametrize("every", [0, 2])
@virtual
async def test_good_replies_gather_for_no_more_than_100_ms(baud, every):
    assert 0.02 < max(await delays(baud, every=every)) < 0.1001


@pytest.mark.parametrize("poll", [{"every": 0.45}, {"every": 2, "priority": Priority.URGENT}])
@virtual
async def test_fast_and_urgent_polls_are_delivered_at_once(poll):
    assert max(await delays(38400, **poll)) < 1e-4


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_the_line_goes_on_while_the_event_loop_is_blocked(host, backend):
    line = controller_line(32)
    port = host.pty(line)

    async def main():
        async with (
            rtubus.open_bus(port.name, 38400, timeout=2.0, allowance=0.1) as bus,
            bus.poll(declare(bus, line), ["pv"], every=0) as stream,
        ):
            await stream.batch()
            reported, patience = bus.statistics().transactions, time.monotonic() + 30
            while port.statistics().replies < reported + 10 and time.monotonic() < patience:
                time.sleep(0.01)
            return port.statistics().replies - bus.statistics().transactions

    assert anyio.run(main, backend=backend) >= 10
