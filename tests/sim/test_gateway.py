import socket
import struct
import subprocess

import pytest
from pymodbus.client import ModbusTcpClient

from rtubus.errors import ConfigError
from rtubus.sim import Faults, Gateway, GatewayFaults
from tests.sim.master import Master, read, write
from tests.support.lines import content, plain_line
from tests.support.tools import require_tool

CHARACTER = 10 / 38400


def wrap(transaction, unit, pdu):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


def request(transaction, unit=1, address=0):
    return wrap(transaction, unit, read(unit, address)[1:-2])


def reply(transaction, unit=1, address=0):
    return wrap(transaction, unit, b"\x03\x02" + content(unit, address).to_bytes(2))


def refusal(transaction, code, unit=1):
    return b"" if code is None else wrap(transaction, unit, bytes([0x83, code]))


def client(**options):
    gateway = Gateway(plain_line(2), **options)
    gateway.open(0)
    return Master(gateway)


def test_a_reply_takes_the_time_of_the_wire_and_the_network():
    master = client(delay=0.002)
    master.send(request(0xABCD))
    assert master.listen() == [(pytest.approx(15 * CHARACTER + 0.009), reply(0xABCD))]


def test_split_and_glued_requests_go_out_one_at_a_time_with_their_silences():
    master, stream = client(), b"".join(request(n, 1 + n % 2, n) for n in range(5))
    master.send(stream[:3])
    master.send(stream[3:])
    assert master.hear() == b"".join(reply(n, 1 + n % 2, n) for n in range(5))
    seen = master.line.line.statistics()
    assert (seen.early, seen.collisions, seen.least_gap) == (0, 0, pytest.approx(0.00175))
    assert master.line.most_pending == 5


@pytest.mark.parametrize("code", [0x0B, None])
def test_a_silent_unit_holds_the_line_for_the_timeout(code):
    master = client(timeout=0.7, on_silence=code)
    master.send(request(1, unit=9) + request(2))
    assert master.hear(0.7) == b""
    assert master.hear(0.02) == refusal(1, code, unit=9) + reply(2)


@pytest.mark.parametrize("kind", ["flip", "cut"])
@pytest.mark.parametrize("code", [0x0B, 4, None])
def test_a_damaged_reply_is_never_passed_on(kind, code):
    master = client(on_damage=code)
    master.line.line.faults.script(kind)
    assert master.ask(request(1) + request(2)) == refusal(1, code) + reply(2)
    assert master.line.line.statistics().unrested == 0


@pytest.mark.parametrize("kind", ["foreign", "noise_after", "split"])
def test_an_intact_reply_is_found_among_other_bytes(kind):
    master = client()
    master.line.line.faults.script(kind)
    assert master.ask(request(1) + request(2, 2)) == reply(1) + reply(2, 2)


def test_a_full_queue_is_exception_6():
    master = client(queue=1)
    assert master.ask(request(1) + request(2) + request(3)) == refusal(3, 6) + reply(1) + reply(2)


@pytest.mark.parametrize("unit", [0, 255])
def test_a_plain_device_answers_at_its_one_unit(unit):
    master = client(routes={unit: 2})
    assert master.ask(request(1, unit)) == wrap(1, unit, reply(1, 2)[7:])
    assert master.ask(request(2, 2)) == refusal(2, 0x0A, unit=2)


def test_a_write_to_unit_0_is_a_broadcast():
    master = client()
    assert master.ask(wrap(1, 0, write(0, 5, 77)[1:-2])) == b""
    assert [device.holding[5] for device in master.line.line.devices] == [77, 77]


@pytest.mark.parametrize(
    ("kind", "packets", "asked"),
    [
        ("lost_request", [reply(2)], 1),
        ("lost_reply", [reply(2)], 2),
        ("late", [reply(2), reply(1)], 2),
        ("glued", [reply(1) + reply(2)], 2),
        ("repeated", [reply(1), reply(1) + reply(2)], 2),
        ("exception", [refusal(1, 6), reply(2)], 1),
        ("hang_up", [], 2),
    ],
)
def test_what_each_fault_delivers(kind, packets, asked):
    master = client()
    master.line.faults.script(kind)
    master.send(request(1) + request(2))
    assert [data for _, data in master.listen()] == packets
    assert master.line.line.statistics().requests == asked
    assert master.line.faults.injected == {kind: 1}
    assert master.line.hung_up == (kind == "hang_up")


def test_split_replies_keep_their_order():
    master = client(faults=GatewayFaults({"split": 1}))
    master.line.line.devices[0].latency = 0
    master.send(b"".join(map(request, range(10))))
    packets = [data for _, data in master.listen()]
    assert len(packets) > 15
    assert b"".join(packets) == b"".join(map(reply, range(10)))


@pytest.mark.parametrize("closes", [True, False])
def test_an_rtu_frame_gets_no_reply(closes):
    master = client(closes_on_junk=closes)
    assert master.ask(read(1, 5)) == b""
    assert master.line.hung_up == closes
    master.line.open(master.now)
    assert master.ask(request(1)) == reply(1)


@pytest.mark.parametrize(
    "options",
    [{"timeout": -1}, {"on_silence": 256}, {"queue": -1}, {"routes": {256: 1}}, {"idle_close": 0}],
)
def test_an_impossible_gateway_is_refused(options):
    with pytest.raises(ConfigError):
        client(**options)


def test_the_faults_of_a_line_are_not_those_of_a_gateway():
    with pytest.raises(ConfigError, match="give Faults to its line"):
        client(faults=Faults())
    with pytest.raises(ConfigError, match="unknown fault 'flip'"):
        GatewayFaults.parse("flip=1%")


def number(port):
    return int(port.name.removeprefix("tcp://127.0.0.1:"))


def test_pymodbus_reads_and_writes_through_it(host):
    port = host.tcp(Gateway(plain_line(), timeout=0.05, faults=GatewayFaults({"split": 1})))
    with ModbusTcpClient("127.0.0.1", port=number(port), timeout=10) as master:
        assert not master.write_registers(3, [7, 8], device_id=1).isError()
        assert master.read_holding_registers(2, count=3, device_id=1).registers == [258, 7, 8]
        assert master.read_holding_registers(2, device_id=9).exception_code == 0x0B


def test_libmodbus_reads_through_it(host):
    port = host.tcp(Gateway(plain_line()))
    options = f"-m tcp -p {number(port)} -a 1 -0 -r 5 -1 -o 10 127.0.0.1".split()
    done = subprocess.run([require_tool("mbpoll"), *options], capture_output=True, text=True)
    assert done.stdout.split()[-2:] == ["[5]:", str(content(1, 5))]


@pytest.mark.parametrize("gateway", [True, False])
def test_an_idle_socket_is_closed_and_another_can_follow(host, gateway):
    line = plain_line(idle_close=None if gateway else 0.02)
    end = Gateway(line, idle_close=0.02) if gateway else line
    port = host.tcp(end)
    for _ in range(2):
        with socket.create_connection(("127.0.0.1", int(port.name.split(":")[-1])), 10) as master:
            assert master.recv(1) == b""
    assert end.connections == 2
