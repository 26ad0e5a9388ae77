"""The jobs that the core holds ahead, and the replies that it gathers behind."""

import time

import anyio
import pytest

import rtubus
from rtubus import Priority
from rtubus.wire._core import ffi, lib
from rtubus.wire.driver import Link, to_ns
from rtubus.wire.frames import seal
from rtubus.wire.messages import read_request
from rtubus.wire.timing import Timing
from tests.support.lines import controller_line, declare
from tests.support.virtual import virtual


async def delays(baud, **poll):
    """For each reading of 32 units, the time from the end of its reply to its delivery. The
    first is left out: it waits for a second reply that a converter may have kept."""
    line = controller_line(32, baud=baud)
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), ["pv"], **poll) as stream:
        arrivals = [(await anext(stream), anyio.current_time()) for _ in range(96)]
    return [at - reading.time - 9 * line.timing.character for reading, at in arrivals[1:]]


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


@pytest.mark.parametrize("piece", [1, 2, 8, 14, 32])
def test_the_engine_never_naps_past_the_end_of_a_reply_that_comes_in_pieces(piece):
    link, request = Link(Timing(38400), 0.016, echo=False), read_request(1, 3, 0, 16)
    reply, character = seal(bytes([1, 3, 32]) + bytes(32)), to_ns(link.timing.character)
    exchange = ffi.new("rtu_exchange *")
    lib.rtu_exchange_init(exchange, *link.for_core(), 0)
    job = {"id": 1, "size": 8, "reply_size": len(reply), "request": request.frame}
    lib.rtu_exchange_begin(exchange, ffi.new("rtu_job *", job), 0, ffi.new("rtu_packet *"))
    began, naps = 20 * character, []
    for end in range(piece, len(reply), piece):
        lib.rtu_exchange_receive(exchange, reply[end - piece : end], piece, began + end * character)
        naps.append(lib.rtu_exchange_nap_until(exchange))
    assert began + 36 * character < max(naps) < began + 37 * character
