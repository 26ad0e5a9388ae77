"""Faults at the port, on real ptys and loopback sockets."""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, nullcontext

import anyio
import pytest
import serial
import trio

import rtubus
from rtubus.wire.frames import seal
from tests.support.cli import started
from tests.support.lines import controller_line, plain_line
from tests.support.tools import require_tool
from tests.support.virtual import virtual

PATIENCE = 30
"""For what takes a moment, on a loaded machine."""

drivers = pytest.mark.parametrize(
    ("loop", "driver"), [("asyncio", "native"), ("trio", "native"), ("asyncio", "asyncio")]
)


def serve(host, line, kind, directory):
    return host.tcp(line) if kind == "tcp" else host.pty(line, link=directory / "adapter")


def open_patiently(name, **options):
    return rtubus.open_bus(name, 38400, timeout=5, allowance=0.1, **options)


async def until_quality(stream, quality):
    async for reading in stream:
        if reading.quality == quality:
            return


def resources():
    return sorted(os.listdir("/proc/self/fd")), len(os.listdir("/proc/self/task"))


@drivers
@pytest.mark.parametrize("kind", ["pty", "tcp"])
def test_a_lost_port_fails_calls_and_is_reopened_by_name(host, tmp_path, kind, loop, driver):
    port = serve(host, controller_line(), kind, tmp_path)

    async def main():
        async with open_patiently(port.name, driver=driver) as bus:
            oven = bus.device(1, "km5")
            async with bus.poll(oven, ["pv"], every=0.05) as stream:
                await until_quality(stream, "good")
                with moving(port.name) if kind == "pty" else nullcontext():
                    port.unplug()
                    await until_quality(stream, "offline")
                    with pytest.raises(rtubus.PortLost):
                        await oven.write("ti", 5)
                    port.replug()
                await until_quality(stream, "good")
            assert bus.statistics().reopens == 1

    async def bounded():
        with anyio.fail_after(PATIENCE):
            await main()

    anyio.run(bounded, backend=loop)
    assert not port.line.devices[0].writes


@contextmanager
def moving(link):
    """Keep the pty's number taken, so that the link has to come back to another."""
    before, descriptor = os.readlink(link), os.open(link, os.O_RDONLY | os.O_NOCTTY)
    try:
        yield
    finally:
        os.close(descriptor)
    assert os.readlink(link) != before


@pytest.mark.parametrize("kind", ["pty", "tcp"])
def test_nothing_spins_while_the_port_is_lost(host, tmp_path, kind):
    port = serve(host, controller_line(), kind, tmp_path)

    async def main():
        async with (
            open_patiently(port.name) as bus,
            bus.poll(bus.device(1, "km5"), ["pv"], every=0) as stream,
        ):
            await until_quality(stream, "good")
            port.unplug()
            await until_quality(stream, "offline")
            before = time.thread_time()
            await anyio.sleep(0.6)
            return time.thread_time() - before

    assert anyio.run(main) < 0.1


@virtual
async def test_reopening_backs_off_until_there_has_been_a_good_exchange(caplog):
    """Like a converter that takes each connection and drops it at the first request."""
    line = controller_line()
    line.faults.script("lost_request", times=8)
    opened = []

    async def until(condition):
        while not condition():
            await trio.sleep(0.01)

    async def drop():
        line.connected = False
        await until(lambda: not bus.statistics().connected)
        line.connected, lost = True, trio.current_time()
        await until(lambda: bus.statistics().connected)
        opened.append(trio.current_time() - lost)

    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, "km5"), ["pv"], every=0):
        for count in range(1, 9):
            await until(lambda count=count: len(line.requests) == count)
            await drop()
        await until(lambda: bus.statistics().units[1].replies)
        assert len(caplog.messages) == 2, caplog.messages
        await drop()
    assert opened == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5, 5, 0.1], abs=0.03)


def test_a_restarted_ser2net_is_reconnected(host, tmp_path):
    program = require_tool("ser2net")
    port = host.pty(controller_line(), link=tmp_path / "serial")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        number = probe.getsockname()[1]
    config = tmp_path / "ser2net.yaml"
    config.write_text(
        "connection: &line\n"
        f"  accepter: tcp,127.0.0.1,{number}\n"
        f"  connector: serialdev(nouucplock),{port.name},38400n81,local\n"
    )

    @contextmanager
    def converter():
        command = [program, "-n", "-c", config, "-P", tmp_path / "ser2net.pid"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                yield
            finally:
                process.kill()

    async def main():
        async with open_patiently(f"socket://127.0.0.1:{number}", wait_for_port=True) as bus:
            oven = bus.device(1, "km5")
            async with bus.poll(oven, ["pv"], every=0.05) as stream:
                for value in (11, 12):
                    with converter(), anyio.fail_after(PATIENCE):
                        await until_quality(stream, "good")
                        await oven.write("ti", value, verify=True)
                    await until_quality(stream, "offline")

    anyio.run(main)
    assert [write.words for write in port.line.devices[0].writes] == [(11,), (12,)]


def test_when_every_unit_falls_silent_the_port_is_reopened(host, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("rtubus.bus.runner.REOPEN_AFTER_SILENCE", (0.1, 0.1))
    link = tmp_path / "adapter"
    hung, working = host.pty(controller_line(0)), host.pty(controller_line(2))
    link.symlink_to(hung.name)

    async def main():
        async with rtubus.open_bus(link, 38400, timeout=0.1, late_window=0.1) as bus:
            link.unlink()
            link.symlink_to(working.name)
            async with bus.poll([bus.device(1, "km5"), bus.device(2, "km5")], ["pv"]) as stream:
                with anyio.fail_after(PATIENCE):
                    await until_quality(stream, "good")

    anyio.run(main)
    message = next(message for message in caplog.messages if "every unit is silent" in message)
    assert all(word in message for word in ("wiring", "baud", "adapter"))


@drivers
def test_old_bytes_in_a_converter_are_drained_and_counted_first(host, loop, driver):
    line = plain_line()
    old_reply = seal(bytes([1, 3, 2, 0xBA, 0xAD]))
    line.preload(old_reply + b"heartbeat")
    port = host.tcp(line)

    async def main():
        async with rtubus.open_bus(port.name, 38400, driver=driver, allowance=0.5) as bus:
            assert await bus.read(1, 0) == [256]
            return bus.statistics()

    statistics = anyio.run(main, backend=loop)
    assert (statistics.stray_frames, statistics.noise_bytes) == (1, len(b"heartbeat"))


def test_a_closed_connection_is_reset_so_that_no_unsent_write_lands_later():
    with socket.create_server(("127.0.0.1", 0)) as converter:

        async def main():
            async with rtubus.open_bus(f"socket://127.0.0.1:{converter.getsockname()[1]}"):
                return converter.accept()[0]

        with anyio.run(main) as connection, pytest.raises(ConnectionResetError):
            connection.recv(1)


@virtual
async def test_a_converters_heartbeats_are_counted_and_cost_no_retry():
    line = plain_line()
    line.faults.script("heartbeat", every=1)
    async with rtubus.open_bus(line) as bus:
        assert [await bus.read(1, address) for address in range(3)] == [[256], [257], [258]]
        assert (bus.statistics().noise_bytes, len(line.requests)) == (27, 3)


def try_to_open(name, **options):
    async def main():
        async with rtubus.open_bus(name, **options) as bus:
            return bus.statistics()

    return anyio.run(main)


def test_a_port_that_another_program_holds_names_the_lock(host):
    port = host.pty(plain_line())
    with serial.Serial(port.name, exclusive=True), pytest.raises(rtubus.PortLost, match="locked"):
        try_to_open(port.name)
    assert try_to_open(port.name).connected


def test_a_port_without_permission_names_the_group(host, monkeypatch):
    port = host.pty(plain_line())
    os.chmod(port.name, 0)
    if os.geteuid() == 0:  # root opens anything

        def refuse(*args):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

        monkeypatch.setattr(os, "open", refuse)
    with pytest.raises(rtubus.PortLost, match=r"permission denied.*dialout"):
        try_to_open(port.name)


def test_a_port_that_does_not_exist_names_those_that_do(tmp_path, monkeypatch):
    found = [type("Found", (), {"device": f"/dev/ttyUSB{index}"}) for index in (1, 0)]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: found)
    with pytest.raises(rtubus.PortLost, match=r"no such port.*/dev/ttyUSB0, /dev/ttyUSB1"):
        try_to_open(tmp_path / "ttyUSB7")


def test_refused_rs485_mode_is_a_clear_error_and_low_latency_is_only_reported(host):
    port = host.pty(plain_line())
    before = resources()
    with pytest.raises(rtubus.ConfigError, match="refused kernel RS-485 mode"):
        try_to_open(port.name, rs485=True)
    assert try_to_open(port.name).low_latency is False
    assert resources()[0] == before[0]


@drivers
def test_a_cancelled_program_leaves_no_thread_or_descriptor(host, loop, driver):
    port = host.pty(controller_line())

    async def main():
        before = resources()
        with anyio.CancelScope() as scope:
            async with (
                open_patiently(port.name, driver=driver) as bus,
                bus.poll(bus.device(1, "km5"), every=0) as stream,
            ):
                await until_quality(stream, "good")
                scope.cancel()
                await anyio.sleep_forever()
        with anyio.fail_after(PATIENCE):  # the kernel lists a joined thread for a moment more
            while resources()[1] > before[1]:
                await anyio.sleep(0.01)
        assert resources()[0] == before[0]

    anyio.run(main, backend=loop)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_or_sigterm_ends_poll_cleanly_with_its_output_flushed(host, tmp_path, stop):
    port = host.pty(controller_line())
    plant = tmp_path / "plant.toml"
    plant.write_text(
        f'[[bus]]\nname = "ovens"\nport = "{port.name}"\nbaud = 38400\n'
        '[[bus.device]]\nname = "oven"\nunit = 1\nprofile = "km5"\n'
        'poll = [{ points = ["pv"], every = "20ms" }]\n'
    )
    with started("poll", plant, "--format", "jsonl") as process:
        first = process.stdout.readline()
        process.send_signal(stop)
        rest, errors = process.stdout.read(), process.stderr.read()
        assert (process.wait(PATIENCE), "Traceback" in errors) == (0, False)
    output = first + rest
    assert output.endswith("\n")
    assert {json.loads(row)["point"] for row in output.splitlines()} == {"pv"}
    assert try_to_open(port.name).connected


STARVED = """
import resource, sys, anyio, rtubus

async def main(link, driver):
    async def until(condition):
        while not condition(bus.statistics()):
            await anyio.sleep(0.01)

    async with rtubus.open_bus(link, 38400, driver=driver, timeout=5) as bus:
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        print("open", flush=True)
        await until(lambda statistics: not statistics.connected)
        input("starved\\n")
        for limit in range(3, 40):  # so that each step of opening is in turn the one that fails
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limits[1]))
            await anyio.sleep(0.02)
            print(bus.statistics().port_error)
        await until(lambda statistics: statistics.connected)
        print(await bus.read(1, 0))

import rtubus.bus.runner
rtubus.bus.runner.REOPEN_AFTER_LOSS = 0.005, 0.005
anyio.run(main, *sys.argv[1:3], backend=sys.argv[3])
"""


@drivers
def test_a_reopen_outlasts_a_process_that_is_out_of_descriptors(host, tmp_path, loop, driver):
    port = serve(host, plain_line(), "pty", tmp_path)
    command = [sys.executable, "-c", STARVED, port.name, driver, loop]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as bus:
        try:
            assert bus.stdout.readline() == "open\n"
            port.unplug()
            assert bus.stdout.readline() == "starved\n"
            port.replug()
            output, _ = bus.communicate("\n", PATIENCE)
        finally:
            bus.kill()
    assert "Too many open files" in output
    assert (output.splitlines()[-1], bus.returncode) == ("[256]", 0)
