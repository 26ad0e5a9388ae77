import pytest

import rtubus
from rtubus.sim import Line
from tests.support.lines import plain_line
from tests.support.virtual import virtual


@pytest.mark.parametrize(
    ("baud", "parity", "stop_bits", "t35"),
    [
        (1200, "N", 1, 3.5 * 11 / 1200),
        (9600, "N", 1, 3.5 * 11 / 9600),
        (9600, "E", 2, 3.5 * 12 / 9600),
        (19200, "O", 1, 3.5 * 11 / 19200),
        (38400, "N", 1, 0.00175),
        (115200, "N", 2, 0.00175),
    ],
)
@virtual
async def test_requests_follow_replies_after_exactly_t35(baud, parity, stop_bits, t35):
    line = Line(plain_line().devices, baud=baud, parity=parity, stop_bits=stop_bits)
    async with rtubus.open_bus(line) as bus:
        for _ in range(4):
            await bus.read(1, 0, 16)
    frames = line.frames
    first, *gaps = [frames[index + 1].start - frames[index].end for index in (1, 3, 5)]
    assert first >= t35  # a connection's first read listens for a second reply
    assert all(t35 <= gap < t35 + 1e-6 for gap in gaps)


@virtual
async def test_the_timeout_runs_to_the_first_byte_of_a_long_reply():
    line = plain_line(baud=1200)
    async with rtubus.open_bus(line, timeout=0.02) as bus:
        assert len(await bus.read(1, 0, 125)) == 125
    assert len(line.requests) == 1


@pytest.mark.parametrize(
    "settings",
    [
        {"baud": 0},
        {"parity": "X"},
        {"stop_bits": 3},
        {"timeout": float("nan")},
        {"retries": -1},
        {"driver": "turbo"},
        {"echo": "yes"},
    ],
    ids=str,
)
@virtual
async def test_a_wrong_setting_is_named_before_the_port_is_opened(settings):
    with pytest.raises(rtubus.ConfigError, match=next(iter(settings))):
        async with rtubus.open_bus("/nonexistent/tty", **settings):
            pass


@pytest.mark.parametrize("port", ["", "socket://127.0.0.1", "rfc2217://127.0.0.1:1", 7])
@virtual
async def test_what_is_not_a_port_is_refused(port):
    with pytest.raises(rtubus.ConfigError, match="not a port"):
        async with rtubus.open_bus(port):
            pass
