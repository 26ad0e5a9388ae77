import logging
import socket
import struct
import subprocess
import time
from contextlib import ExitStack, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from rtubus import ConfigError, Refused
from rtubus.profiles import load_profile
from rtubus.serve import sockets
from rtubus.serve.gateway import pdu as pdus
from rtubus.serve.gateway import session
from rtubus.sim import RawDevice
from rtubus.wire.frames import seal
from tests.support.lines import reads, writes
from tests.support.service import (
    ModbusClient,
    adu,
    bus,
    device,
    eventually,
    pdu,
    serving_gateway,
)
from tests.support.tools import require_tool

KM5, X34 = load_profile("km5"), load_profile("x34")
PV, SETPOINT, PARAMETERS = 1, KM5.point("setpoint").write_address, 0x2800
OVENS = bus("ovens", device("oven1", 1), device("oven2", 2))
COLD = bus("cold", device("room", 1, "x34"), baud=9600)


def gateway(*buses, **options):
    return serving_gateway(*buses or [OVENS], **options)


def write_many(address, *words):
    return pdu(16, address, len(words)) + struct.pack(f">B{len(words)}H", 2 * len(words), *words)


def read_write(address, word):
    return pdu(23, PV, 1, address, 1) + struct.pack(">BH", 2, word)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_polled_registers_are_answered_without_the_line(backend):
    with gateway(backend=backend) as (service, client):
        for unit in (1, 2, 1):
            assert client.read(unit, PV) == [service.sims[f"oven{unit}"].peek(PV)]
        assert reads(service.lines["ovens"]) == []


@pytest.mark.parametrize("max_age", [0, 0.01])
def test_a_frame_that_is_too_old_is_read_again(max_age):
    with gateway(max_age=max_age) as (service, client):
        service.sims["oven1"].poke(PV, 777)
        time.sleep(0.02)
        assert client.read(1, PV) == [777]


def test_a_pipelined_read_sees_the_write_before_it():
    with gateway() as (_, client):
        requests = [pdu(3, SETPOINT, 1)]
        for word in (101, 102, 103):
            requests += [pdu(6, SETPOINT, word), pdu(3, SETPOINT, 1)]
        client.socket.sendall(b"".join(adu(1, each, n) for n, each in enumerate(requests)))
        replies = [client.reply() for _ in requests]
    assert [transaction for transaction, _, _ in replies] == list(range(7))
    assert [reply for _, _, reply in replies[1::2]] == requests[1::2]
    assert [int.from_bytes(reply[2:]) for _, _, reply in replies[2::2]] == [101, 102, 103]


def test_a_client_that_reads_without_pause_sees_each_write_of_another():
    with gateway() as (service, writer), ModbusClient(service.gateways[0]) as reader:
        for word in range(100, 110):
            writer.ask(1, pdu(6, SETPOINT, word))
            assert [reader.read(1, SETPOINT) for _ in range(3)] == [[word]] * 3


def test_a_write_through_one_door_is_seen_through_the_others():
    with gateway() as (service, client):
        client.ask(1, pdu(6, SETPOINT, 120))
        value = service.client.get("/api/devices/oven1/values/setpoint").json()
        assert (value["value"], value["stale"]) == (service.sims["oven1"].get("setpoint"), False)
        assert service.sims["oven1"].peek(SETPOINT) == 120


def test_requests_may_come_a_byte_at_a_time():
    with gateway() as (service, client):
        for byte in adu(1, pdu(3, PV, 1), 7) + adu(2, pdu(3, PV, 1), 8):
            client.socket.sendall(bytes([byte]))
            time.sleep(0.001)
        for transaction, unit in ((7, 1), (8, 2)):
            word = service.sims[f"oven{unit}"].peek(PV)
            assert client.reply() == (transaction, unit, b"\x03\x02" + word.to_bytes(2))


def test_a_long_read_is_split_and_then_remembered():
    with gateway() as (service, client):
        held = [service.sims["oven1"].peek(PARAMETERS + n) for n in range(40)]
        assert client.read(1, PARAMETERS, 40) == client.read(1, PARAMETERS, 40) == held
        assert sorted(count for _, _, count in reads(service.lines["ovens"])) == [8, 16, 16]


def test_identical_reads_in_flight_share_a_frame():
    with gateway(max_age=0) as (service, _), ExitStack() as stack:
        clients = [stack.enter_context(ModbusClient(service.gateways[0])) for _ in range(10)]
        service.sims["oven1"].latency = 0.4
        for client in clients:
            client.socket.sendall(adu(1, pdu(3, PARAMETERS, 4)))
        assert len({client.reply() for client in clients}) == 1
        assert reads(service.lines["ovens"]) == [(1, PARAMETERS, 4)]


def test_a_deep_pipeline_holds_one_place_on_the_line():
    with gateway(max_age=0) as (service, greedy), ModbusClient(service.gateways[0]) as modest:
        greedy.socket.sendall(adu(1, pdu(3, PV, 1)) * 5000)
        greedy.reply()
        modest.read(2, PV)
        units = [unit for unit, _, _ in reads(service.lines["ovens"])]
        assert units.index(2) < 1000


def test_a_client_that_reads_nothing_is_dropped_and_delays_nobody(monkeypatch):
    monkeypatch.setattr(sockets, "STALL_TIMEOUT", 0.3)
    with gateway() as (service, client), socket.socket() as stalled:
        client.read(1, PARAMETERS, 64)
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(service.gateways[0])
        stalled.setblocking(False)
        flood = adu(1, pdu(3, PARAMETERS, 64)) * 1000

        def dropped():
            nonlocal flood
            assert client.read(2, PV) == [service.sims["oven2"].peek(PV)]
            try:
                with suppress(BlockingIOError):
                    sent = stalled.send(flood)
                    flood = flood[sent:] + flood[:sent]
            except ConnectionError:
                return True

        eventually(dropped)


def test_idle_connections_give_way_to_a_new_client(monkeypatch):
    monkeypatch.setattr(sockets, "MAX_CONNECTIONS", 3)
    with gateway() as (service, first), ExitStack() as stack:
        first.read(1, PV)
        others = [stack.enter_context(ModbusClient(service.gateways[0])) for _ in range(3)]
        assert all(other.read(1, PV) for other in others)
        assert first.reply() is None


def test_each_failure_has_its_exception(tmp_path):
    ovens = bus("ovens", device("oven1", 1), device("dead", 2, points=()), timeout=0.2, retries=0)
    lost = bus("lost", device("far", 9), port=str(tmp_path / "missing"))
    with gateway(ovens, lost) as (service, client):
        service.sims["dead"].online = False
        assert client.exception(2, pdu(3, PV, 1)) == 0x0B
        for unit in (9, 77, 0, 255):
            assert client.exception(unit, pdu(3, PV, 1)) == 0x0A
        assert client.exception(0, pdu(6, SETPOINT, 1)) == 0x0A
        assert client.exception(1, pdu(3, 0x7000, 1)) == 2  # the device's own
        assert client.exception(1, pdu(3, 0xFFFF, 2)) == 2
        for request in (pdu(3, PV, 0), pdu(3, PV, 126), pdu(3, PV), pdu(5, 0, 1), pdu(16, 0, 2)):
            assert client.exception(1, request) == 3
        assert client.exception(1, b"\x00") == client.exception(1, b"\x83\x00") == 1
        assert writes(service.lines["ovens"]) == []


def test_what_has_waited_too_long_is_busy_and_is_not_sent(monkeypatch):
    monkeypatch.setattr(session, "PATIENCE", 0.05)
    with gateway() as (service, client):
        service.sims["oven1"].latency = 0.5
        client.socket.sendall(adu(1, pdu(3, PARAMETERS, 1)) + adu(2, pdu(6, SETPOINT, 5)))
        assert [client.reply()[2], client.reply()[2]] == [b"\x83\x06", b"\x86\x06"]
        assert writes(service.lines["ovens"]) == []


def test_another_protocol_is_hung_up_on():
    with gateway() as (_, client):
        client.socket.sendall(b"POST / HTTP/1.1\r\n\r\n" + adu(1, pdu(6, SETPOINT, 5)))
        assert client.reply() is None


@pytest.mark.parametrize(
    "options", [{"allow_writes": False}, {"writers": ()}, {"writers": ("192.0.2.0/24", "::1")}]
)
def test_writes_need_the_switch_and_a_listed_address(options, caplog):
    with gateway(**options) as (service, client):
        for request in (pdu(6, SETPOINT, 5), write_many(SETPOINT, 5), pdu(22, SETPOINT, 0, 5)):
            assert client.exception(1, request) == 1
        assert service.lines["ovens"].requests == []
    assert caplog.text.count("modbus 127.0.0.1:") == caplog.text.count("read_only") == 3


def test_a_write_is_logged_with_its_source(caplog):
    caplog.set_level(logging.INFO, "rtubus.writes")
    with gateway() as (_, client):
        client.ask(2, pdu(6, SETPOINT, 55))
        port = client.socket.getsockname()[1]
    assert f"modbus 127.0.0.1:{port}: oven2 holding 0x{SETPOINT:04X} = [55]: written" in caplog.text


def test_a_write_that_is_malformed_or_for_no_unit_is_logged(caplog):
    with gateway() as (_, client):
        assert client.exception(77, pdu(6, SETPOINT, 55)) == 0x0A
        assert client.exception(1, pdu(16, SETPOINT, 2)) == 3
        assert client.exception(77, pdu(3, PV, 1)) == 0x0A
    assert caplog.text.count("modbus 127.0.0.1:") == 2


def test_no_function_gets_round_the_guard():
    address = KM5.point("bAud").write_address
    with gateway() as (service, client):
        for request in (
            pdu(6, address, 1),
            write_many(address - 2, 0, 1, 1),
            pdu(22, address, 0, 1),
            read_write(address, 1),
        ):
            assert client.exception(1, request) == 2
        assert client.exception(1, pdu(8, 4, 0)) == 1
        assert client.exception(1, pdu(22, KM5.point("dP").write_address, 0, 1)) == 1
        assert service.lines["ovens"].requests == []


def test_no_function_gets_round_the_checksum():
    address = X34.point("setpoint").write_address
    with gateway(COLD) as (service, client):
        for request in (pdu(22, address, 0, 1), read_write(address, 1)):
            assert client.exception(1, request) == 1
        assert client.ask(1, write_many(address, 30)) == pdu(16, address, 1)
        sent = [(function, at) for _, function, at, _ in writes(service.lines["cold"])]
        assert sent == [(6, address), (6, X34.commit_address)]


def test_another_function_is_passed_to_the_device():
    with gateway() as (service, client):
        assert client.exception(1, b"\x2b\x0e\x01\x00") == 1
        assert [(r.unit, r.function) for r in service.lines["ovens"].requests][-1] == (1, 0x2B)


class Talkative(RawDevice):
    """Answers the functions that tell of a device, as the specification lays them out."""

    def _answer(self, request, now):
        bodies = {
            7: b"\x6d",
            8: request[2:-2],
            17: b"\x03K7\xff",
            43: b"\x0e\x01\x01\x00\x00\x01\x00\x04Acme",
        }
        return seal(request[:2] + bodies[request[1]])


def test_pymodbus_asks_a_device_about_itself_through_a_read_only_gateway(caplog):
    caplog.set_level(logging.INFO, "rtubus.writes")

    def add(sims, lines):
        lines["ovens"].devices.append(Talkative(7))

    with gateway(mappings=("7=ovens:7",), prepare=add, allow_writes=False) as (service, raw):
        host, port = service.gateways[0]
        with ModbusTcpClient(host, port=port, timeout=20, retries=0) as client:
            assert client.read_exception_status(device_id=7).status == 0x6D
            assert client.diag_query_data(b"\x12\x34", device_id=7).message == b"\x12\x34"
            assert client.report_device_id(device_id=7).identifier.startswith(b"K7")
            assert client.read_device_information(device_id=7).information == {0: b"Acme"}
        assert "modbus 127.0.0.1" not in caplog.text
        # Restarting, clearing the counters and CANopen's requests change a device.
        for request in (pdu(8, 1, 0), pdu(8, 10, 0), pdu(8, 20, 0), b"\x2b\x0d\x00"):
            assert raw.exception(7, request) == 1
        assert [each.function for each in service.lines["ovens"].requests] == [7, 8, 17, 43]


def test_asking_a_device_about_itself_leaves_its_values_current():
    with gateway() as (service, client):
        assert client.exception(1, b"\x11") == 1  # the device's own answer
        assert not service.client.get("/api/devices/oven1/values/pv").json()["stale"]
        client.read(1, PV)
        assert [each.function for each in service.lines["ovens"].requests] == [17]


@pytest.mark.parametrize("port", [None, "ovens"])
def test_a_client_that_can_only_send_unit_0_or_255_is_mapped(port):
    with gateway(mappings=("0=ovens:1", "255=ovens:2"), ports=(port,)) as (service, _):
        host, number = service.gateways[0]
        with ModbusTcpClient(host, port=number, timeout=20, retries=0) as client:
            for unit, name in ((0, "oven1"), (255, "oven2")):
                held = service.sims[name].peek(PV)
                assert client.read_holding_registers(PV, device_id=unit).registers == [held]
            assert not client.write_register(SETPOINT, 77, device_id=0).isError()
        assert writes(service.lines["ovens"]) == [(1, 6, SETPOINT, (77,))]  # and no broadcast


def test_a_device_named_like_an_undeclared_unit_has_series_of_its_own():
    def add(sims, lines):
        lines["ovens"].devices.append(RawDevice(9, holding={0: 5}))

    ovens = bus("ovens", device("unit9", 1))
    with gateway(ovens, mappings=("9=ovens:9",), prepare=add) as (service, client):
        assert client.read(9, 0) == [5]
        eventually(lambda: service.client.get("/metrics").text.count("\nrtubus_device_up{") == 2)
        lines = service.client.get("/metrics").text.splitlines()
    series = [line.rpartition(" ")[0] for line in lines if not line.startswith("#")]
    assert len(series) == len(set(series))
    assert 'rtubus_device_up{bus="ovens",device="unit9 (undeclared)"}' in series


def test_a_map_or_a_port_for_each_bus_reaches_every_device():
    with gateway(OVENS, COLD, mappings=("101=cold:1",), ports=(None, "cold")) as (service, client):
        oven, room = service.sims["oven1"], service.sims["room"]
        oven.poke(0x200, 111)
        room.poke(0x200, 222)
        client.ask(101, pdu(6, X34.point("setpoint").write_address, 30))
        assert [client.read(1, 0x200), client.read(101, 0x200)] == [[111], [222]]
        with ModbusClient(service.gateways[1]) as cold:
            assert cold.read(1, 0x200) == [222]
            assert cold.exception(2, pdu(3, 0x200, 1)) == 0x0A


def test_asking_for_a_mapped_unit_that_is_not_there_leaves_the_plant_healthy():
    ovens = bus("ovens", device("oven1", 1), timeout=0.3)
    with gateway(ovens, mappings=("1-9=ovens:1-9",)) as (service, client):

        def states():
            (line,) = service.client.get("/api/statistics").json()["buses"]
            return [unit["state"] for unit in line["units"]]

        eventually(lambda: client.exception(5, pdu(3, PV, 1)) and states() == ["online", "offline"])
        assert service.client.get("/health").json()["status"] == "ok"


def test_a_number_that_two_devices_share_reaches_neither(caplog):
    with gateway(OVENS, COLD) as (_, client):
        assert client.exception(1, pdu(3, 0x200, 1)) == 0x0A
        assert client.read(2, PV)
    assert "cannot reach 2 devices" in caplog.text


@pytest.mark.parametrize(
    ("mappings", "message"),
    [
        (("1-3=ovens:1-2",), "3 identifiers to 2 units"),
        (("1=ovens:0",), "within 1 to 255"),
        (("256=ovens:1",), "within 1 to 255"),
        (("5=oven:1",), "did you mean 'ovens'"),
        (("5=ovens:1", "5=ovens:2"), "mapped twice"),
        (("ovens",), "not a mapping"),
    ],
)
def test_a_wrong_map_is_refused(mappings, message):
    with pytest.raises(ConfigError, match=message), gateway(mappings=mappings):
        pass


def test_pymodbus_reads_and_writes_every_table():
    def add_meter(sims, lines):
        bits = dict.fromkeys(range(20), 0)
        meter = RawDevice(7, holding={0: 0, 1: 0}, input={3: 33}, coils=bits, discrete={4: 1})
        lines["ovens"].devices.append(meter)

    with gateway(mappings=("7=ovens:7",), prepare=add_meter) as (service, _):
        host, port = service.gateways[0]
        with ModbusTcpClient(host, port=port, timeout=20, retries=0) as client:
            pattern = [True, False, True] * 4
            assert not client.write_registers(0, [5, 65535], device_id=7).isError()
            assert not client.write_coils(1, pattern, device_id=7).isError()
            assert not client.write_coil(0, True, device_id=7).isError()
            assert client.read_holding_registers(0, count=2, device_id=7).registers == [5, 65535]
            assert client.read_input_registers(3, device_id=7).registers == [33]
            assert client.read_coils(0, count=13, device_id=7).bits[:13] == [True, *pattern]
            assert client.read_discrete_inputs(4, device_id=7).bits[0]


def test_mbpoll_reads_and_writes():
    mbpoll = require_tool("mbpoll")
    with gateway() as (service, _):
        host, port = service.gateways[0]

        def run(*arguments):
            command = [mbpoll, "-1", "-0", "-o", "10", "-a", "2", "-p", port, *arguments]
            return subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout

        run("-r", SETPOINT, host, 321)
        assert service.sims["oven2"].peek(SETPOINT) == 321
        assert b"321" in run("-r", SETPOINT, host).split()
        assert run("-r", PARAMETERS, "-c", 40, host).count(b"]:") == 40


def test_mbpoll_reaches_a_device_as_unit_255():
    with gateway(mappings=("255=ovens:2",)) as (service, _):
        host, port = service.gateways[0]
        command = [
            require_tool("mbpoll"),
            "-1",
            "-0",
            "-o10",
            "-a255",
            f"-p{port}",
            f"-r{PV}",
            host,
        ]
        shown = subprocess.check_output(command, text=True).split()
        assert shown[-1] == str(service.sims["oven2"].peek(PV))


@given(st.sampled_from([3, 5, 6, 15, 16, 22, 23]), st.binary(max_size=16))
def test_any_request_is_understood_or_refused(function, data):
    request = bytes([function]) + data
    with suppress(Refused):
        if function == 3:
            assert 1 <= pdus.parse_read(request)[1] <= 125
        elif function in (22, 23):
            pdus.check_other(request, KM5)
        else:
            assert pdus.parse_write(request)[2]
