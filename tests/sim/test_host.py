import os
import socket
import subprocess
import threading
import time

import pytest
import serial

from rtubus.errors import ConfigError, PortLost
from rtubus.sim import Host, Line, RawDevice
from tests.sim.master import frame, read, write
from tests.support.tools import require_tool

REQUEST, REPLY = read(1, 7), frame("01 03 02 0007")
PATIENCE = 10


def new_line(**options):
    device = RawDevice(
        1,
        holding={n: n for n in range(16)},
        input={0: 300},
        coils={0: 0, 1: 0, 2: 0},
        discrete={0: 1},
    )
    return Line([device], **{"baud": 38400} | options)


def connect(port):
    if port.name.startswith("socket://"):
        host, number = port.name.removeprefix("socket://").split(":")
        with socket.create_connection((host, int(number)), PATIENCE) as connection:
            return connection.makefile("rwb")
    return serial.Serial(port.name, 38400, timeout=PATIENCE)


def ask(master, request=REQUEST, size=7):
    master.write(request)
    master.flush()
    return master.read(size)


@pytest.fixture(params=["pty", "tcp"])
def port(request, host, tmp_path):
    if request.param == "pty":
        return host.pty(new_line(), link=tmp_path / "line")
    return host.tcp(new_line())


def test_masters_come_and_go(port):
    for _ in range(3):
        with connect(port) as master:
            assert ask(master) == REPLY
    assert port.statistics().replies == 3


@pytest.mark.parametrize(("precise", "sleepless"), [(False, False), (True, False), (True, True)])
def test_a_reply_never_beats_the_wire(precise, sleepless):
    line = new_line()
    with Host(precise=precise) as host, connect(host.pty(line)) as master:
        host.sleepless = sleepless
        for _ in range(5):
            began = time.monotonic()
            assert ask(master) == REPLY
            assert time.monotonic() - began >= 15 * line.timing.character + 0.005


def test_a_pty_is_raw_for_a_master_that_sets_nothing_up(host):
    request = write(1, 0x0A, 0x0D03)
    with open(host.pty(new_line()).name, "r+b", 0, opener=without_terminal) as master:
        master.write(request)
        assert b"".join(master.read(1) for _ in request) == request


def without_terminal(path, flags):
    return os.open(path, flags | os.O_NOCTTY)


def test_unplugging_is_felt_and_the_name_works_after_a_replug(port):
    name = port.name
    with connect(port) as master:
        assert ask(master) == REPLY
        port.unplug()
        try:
            assert master.read(1) == b""
        except serial.SerialException as error:
            assert "disconnected" in str(error) or "Input/output" in str(error)
    with pytest.raises((serial.SerialException, ConnectionRefusedError)):
        connect(port)
    port.replug()
    assert port.name == name
    with connect(port) as master:
        assert ask(master) == REPLY


def test_old_bytes_wait_in_a_converter_for_its_next_client(host):
    line = new_line()
    line.preload(b"old")
    with connect(host.tcp(line)) as master:
        assert master.read(3) == b"old"


def test_devices_can_be_changed_while_it_runs(host, port):
    with connect(port) as master:
        with host.paused():
            port.line.devices[0].holding[7] = 8
            assert port.statistics().requests == 0
        assert ask(master) == frame("01 03 02 0008")


def test_many_lines_are_served_side_by_side(host):
    masters = [connect(host.pty(new_line())) for _ in range(32)]
    for address, master in enumerate(masters):
        master.write(read(1, address % 16))
    for address, master in enumerate(masters):
        with master:
            assert master.read(7) == frame(f"01 03 02 {address % 16:04X}")


def test_a_master_that_does_not_wait_is_caught(host):
    port = host.pty(new_line(baud=1200))
    with connect(port) as master:
        for _ in range(20):
            ask(master)
            if port.statistics().early:
                break
    assert port.statistics().early > 0
    assert port.statistics().least_gap < port.line.timing.t35


@pytest.mark.parametrize("request_was_read", [False, True])
def test_a_stalled_host_blames_itself_and_not_the_master(host, request_was_read):
    port = host.pty(new_line())
    port.line.devices[0].latency = 0.05
    with connect(port) as master:
        if request_was_read:
            master.write(REQUEST)
            while not port.statistics().requests:
                time.sleep(0.001)
        with host.paused():
            if not request_was_read:
                master.write(REQUEST)
            master.write(REQUEST * 4)
            time.sleep(0.15)
            master.reset_input_buffer()
            master.write(read(1, 8))
            time.sleep(0.01)
        expected = frame("01 03 02 0008")
        assert master.read_until(expected).endswith(expected)
    seen = port.statistics()
    assert (seen.requests, seen.early, seen.unrested, seen.collisions) == (6, 0, 0, 0)
    assert seen.max_lateness > 0.1


def test_a_link_replaces_only_a_link_to_a_pty(host, tmp_path):
    (tmp_path / "file").write_text("kept")
    (tmp_path / "other").symlink_to(tmp_path / "file")
    for name in ("file", "other", "no/folder"):
        with pytest.raises(PortLost, match=name):
            host.pty(new_line(), link=tmp_path / name)
    assert (tmp_path / "other").read_text() == "kept"

    (tmp_path / "stale").symlink_to(host.pty(new_line()).name + "999")
    with connect(host.pty(new_line(), link=tmp_path / "stale")) as master:
        assert ask(master) == REPLY


def test_a_tcp_port_in_use_and_a_line_served_twice_are_refused(host):
    port = host.tcp(new_line())
    with pytest.raises(PortLost, match="in use"):
        host.tcp(new_line(), port=int(port.name.rpartition(":")[2]))
    with pytest.raises(ConfigError, match="already"):
        host.pty(port.line)


def test_nothing_is_left_after_the_block(tmp_path):
    def held():
        return len(os.listdir("/dev/fd")), threading.active_count(), list(tmp_path.iterdir())

    before = held()
    with Host() as host:
        port = host.pty(new_line(), link=tmp_path / "line")
        with connect(host.tcp(new_line())) as master:
            ask(master)
    with pytest.raises(PortLost, match="with"):
        port.replug()
    assert held() == before


def test_an_error_in_the_thread_closes_the_ports_and_reaches_the_owner():
    line = new_line()
    line.devices[0].holding[7] = "seven"
    with pytest.raises(TypeError), Host() as host, connect(host.tcp(line)) as master:
        assert ask(master) == b""


def mbpoll(port, *options, values=()):
    command = [require_tool("mbpoll"), "-m", "rtu", "-b", "38400", "-P", "none", "-0", "-1", "-q"]
    command += ["-o", str(PATIENCE), *options, port.name, *values]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    shown = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("[")]
    return shown if done.returncode == 0 else done.stderr


def test_mbpoll_reads_every_table(host):
    port = host.pty(new_line(granularity=0))
    assert mbpoll(port, "-t", "4", "-r", "3", "-c", "3") == ["3", "4", "5"]
    assert mbpoll(port, "-t", "3", "-r", "0") == ["300"]
    assert mbpoll(port, "-t", "1", "-r", "0") == ["1"]
    assert mbpoll(port, "-t", "0", "-r", "0") == ["0"]
    assert "Illegal data address" in mbpoll(port, "-r", "99")


def test_mbpoll_writes_with_every_function(host):
    port = host.pty(new_line())
    mbpoll(port, "-t", "4", "-r", "1", values=["11"])
    mbpoll(port, "-t", "4", "-r", "2", values=["22", "33"])
    mbpoll(port, "-t", "0", "-r", "0", values=["1"])
    mbpoll(port, "-t", "0", "-r", "1", values=["0", "1"])
    assert [each.function for each in port.line.requests] == [6, 16, 5, 15]
    assert mbpoll(port, "-t", "4", "-r", "1", "-c", "3") == ["11", "22", "33"]
    assert mbpoll(port, "-t", "0", "-r", "0", "-c", "3") == ["1", "0", "1"]
