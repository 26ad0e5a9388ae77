import subprocess
import sys

import pytest
import serial

from rtubus.errors import ConfigError
from rtubus.sim import Adapter
from tests.sim.master import Master, read
from tests.support.lines import ADAPTERS, blocking_writes, plain_line

CHARACTER = 10 / 9600
STARTS = 8 * CHARACTER + 0.005
"""When the reply to a read begins."""


def behind(adapter, baud=9600):
    return Master(plain_line(baud=baud, adapter=adapter))


def pieces(master, count):
    master.send(read(1, 0, count))
    return [(at, len(data)) for at, data in master.listen()]


@pytest.mark.parametrize(
    ("fifo", "count", "expected"),
    [
        (8, 5, [(8, 8), (15 + 4, 7)]),
        (14, 1, [(7 + 4, 7)]),
        (16, 16, [(16, 16), (32, 16), (37 + 4, 5)]),
        (32, 16, [(32, 32), (37 + 4, 5)]),
        (7, 1, [(7, 7)]),
    ],
)
def test_a_uart_hands_over_a_full_fifo_and_the_rest_after_four_characters(fifo, count, expected):
    assert pieces(behind(Adapter(fifo=fifo)), count) == [
        (pytest.approx(STARTS + characters * CHARACTER, abs=1e-6), size)
        for characters, size in expected
    ]


def test_a_usb_adapter_hands_over_on_its_ticks():
    got = pieces(behind(Adapter(latency_timer=0.016)), 10)
    assert got == [(pytest.approx(at), size) for at, size in [(0.016, 2), (0.032, 15), (0.048, 8)]]


def test_a_full_usb_packet_goes_at_once_and_starts_the_timer_again():
    (first, size), (second, rest) = pieces(behind(Adapter(latency_timer=0.016), 115200), 30)
    assert (size, rest) == (62, 3)
    assert first == pytest.approx(70 * 10 / 115200 + 0.005, abs=1e-6)
    assert second == pytest.approx(first + 0.016, abs=1e-6)


def test_held_bytes_do_not_count_against_the_silence():
    master = behind(Adapter(fifo=14))
    master.now = pieces(master, 1)[-1][0]
    master.send(read(1, 0))
    assert master.line.statistics().least_gap == pytest.approx(4 * CHARACTER)


def test_a_delayed_write_reaches_the_wire_late_and_in_order():
    master = behind(Adapter(transmit_delay=0.002))
    for address in range(50):
        master.send(read(1, address)[:3])
        master.send(read(1, address)[3:])
        assert len(master.hear()) == 7
    delays = [request.time - second for second, request in enumerate(master.line.requests)]
    assert 0 < min(delays) < 0.0005 < 0.0015 < max(delays) <= 0.002


@pytest.mark.parametrize(("blocks", "returns"), [(False, 0), (True, 8 * CHARACTER)])
def test_a_blocking_write_returns_when_the_frame_has_left(blocks, returns):
    master = behind(Adapter(blocking_write=blocks))
    master.send(read(1, 0))
    assert master.line.write_returns == pytest.approx(returns)


def test_a_write_to_a_pty_can_be_made_to_block(host, tmp_path):
    port = host.pty(plain_line(baud=1200))
    program = (
        f"import os, time; fd = os.open({port.name!r}, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY);"
        f"began = time.monotonic(); os.write(fd, {read(1, 0)!r}); print(time.monotonic() - began)"
    )
    environment = blocking_writes(tmp_path, port.line.timing)
    took = subprocess.check_output([sys.executable, "-Sc", program], env=environment)
    assert float(took) >= 8 * 10 / 1200


@pytest.mark.parametrize("name", ADAPTERS)
def test_every_byte_crosses_a_pty(host, name):
    port = host.pty(plain_line(adapter=ADAPTERS[name]))
    expected = Master(plain_line()).ask(read(1, 0, 40))
    with serial.Serial(port.name, 38400, timeout=10) as master:
        master.write(read(1, 0, 40))
        assert master.read(len(expected)) == expected


@pytest.mark.parametrize(
    "options", [{"fifo": -1}, {"fifo": 8, "latency_timer": 0.001}, {"transmit_delay": "2ms"}]
)
def test_an_impossible_adapter_is_refused(options):
    with pytest.raises(ConfigError, match=next(iter(options))):
        Adapter(**options)
