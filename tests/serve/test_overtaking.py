"""The write of a client that has given up never lands on top of a newer one."""

import socket
import struct

import pytest

from rtubus.profiles import load_profile
from tests.support.lines import reads, writes
from tests.support.service import TOKEN, adu, bus, device, eventually, pdu, serving_gateway

SETPOINT = load_profile("km5").point("setpoint").write_address
PUT = (
    "PUT /api/devices/oven/values/setpoint HTTP/1.1\r\nhost: localhost\r\n"
    f"authorization: Bearer {TOKEN}\r\ncontent-length: 3\r\n\r\n"
).encode()


class Modbus:
    slow_read = adu(2, pdu(3, 0x2800, 1))

    def __init__(self, service):
        self.address = service.gateways[0]

    def write(self, word):
        return adu(1, pdu(6, SETPOINT, word))

    def acknowledgement(self, word):
        return self.write(word)


class Http:
    slow_read = b"GET /api/devices/slow/values/pv?max_age=0 HTTP/1.1\r\nhost: localhost\r\n\r\n"

    def __init__(self, service):
        self.address = service.address

    def write(self, word):
        return PUT + b"%d" % word

    def acknowledgement(self, word):
        return b'{"result":"written"}'


@pytest.fixture(scope="module")
def running():
    def whole_degrees(sims, lines):
        sims["oven"].set("dP", 0)

    # Two lines, so that the newer write is over long before the slow read is.
    buses = bus("quick", device("oven", 1)), bus("far", device("slow", 2), timeout=5)
    with serving_gateway(*buses, max_age=0, prepare=whole_degrees) as (service, _):
        service.sims["slow"].latency = 1.0
        yield service


@pytest.fixture
def service(running):
    with running.host.paused():
        for line in running.lines.values():
            line.clear_log()
    return running


def written(service):
    return [values[0] for *_, values in writes(service.lines["quick"])]


def behind_a_slow_read(service, client, *, apart=False):
    connection = socket.create_connection(client.address, timeout=30)
    connection.sendall(client.slow_read + (b"" if apart else client.write(111)))
    eventually(lambda: reads(service.lines["far"]))
    if apart:
        connection.sendall(client.write(111))
    return connection


def write(client, word):
    with socket.create_connection(client.address, timeout=30) as connection:
        connection.sendall(client.write(word))
        assert connection.recv(4096).endswith(client.acknowledgement(word))


@pytest.mark.parametrize(
    ("first", "second", "apart", "reset"),
    [
        (Modbus, Modbus, False, False),
        (Modbus, Modbus, True, False),
        (Modbus, Http, False, True),
        (Http, Http, False, False),
        (Http, Modbus, True, False),
    ],
)
def test_a_write_that_was_given_up_is_not_sent(service, caplog, first, second, apart, reset):
    with behind_a_slow_read(service, first(service), apart=apart) as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
    write(second(service), 222)
    eventually(lambda: "abandoned" in caplog.text)
    assert written(service) == [222]


@pytest.mark.parametrize("kind", [Modbus, Http])
def test_a_client_that_only_ends_its_sending_is_served(service, kind):
    client = kind(service)
    with behind_a_slow_read(service, client) as connection:
        connection.shutdown(socket.SHUT_WR)
        assert connection.makefile("rb").read().endswith(client.acknowledgement(111))
    assert written(service) == [111]


def test_a_client_that_still_listens_is_told_that_its_write_was_dropped(service):
    client = Modbus(service)
    with behind_a_slow_read(service, client) as connection:
        connection.shutdown(socket.SHUT_WR)
        write(client, 222)
        assert connection.makefile("rb").read().endswith(adu(1, b"\x86\x06"))
    assert written(service) == [222]


def test_the_write_of_a_client_that_waits_is_sent(service):
    client = Modbus(service)
    with behind_a_slow_read(service, client):
        write(client, 222)
        eventually(lambda: written(service) == [222, 111])


@pytest.mark.parametrize("second", [Modbus, Http])
def test_a_write_that_must_read_its_device_first_keeps_its_place(service, second):
    body = b'{"value": 111, "if_changed": true}'
    oven = service.sims["oven"]
    oven.set("setpoint", 0)
    service.client.get("/api/values")  # ends the reading after an earlier test's write
    with service.host.paused():
        service.lines["quick"].clear_log()
    usual, oven.latency, oven.write_latency = oven.latency, 0.3, oven.latency
    try:
        with socket.create_connection(service.address, timeout=30) as connection:
            connection.sendall(PUT.replace(b"length: 3", b"length: %d" % len(body)) + body)
            eventually(lambda: reads(service.lines["quick"]))
        write(second(service), 222)
    finally:
        oven.latency = usual
    assert written(service) == [111, 222]
