"""rtubus as the master of servers that do not share the simulator's assumptions."""

import subprocess
from contextlib import asynccontextmanager
from ipaddress import ip_network
from pathlib import Path

import anyio
import pytest
from pymodbus.server import ModbusTcpServer

import rtubus
from rtubus.serve.settings import GatewayPort, GatewaySettings
from tests.support import service
from tests.support.peers import _device, pymodbus_server
from tests.support.tools import require_tool

HOLDING = {address: address for address in range(10)}
DIAGNOSTIC = bytes.fromhex("080000a537")
"""Function 8, "return query data": a reply whose length no RTU header gives."""

drivers = pytest.mark.parametrize(
    ("driver", "backend"), [("native", "asyncio"), ("native", "trio"), ("asyncio", "asyncio")]
)


async def use_every_function(bus, unit):
    await bus.write(unit, 2, [-2])
    await bus.write(unit, 3, [30, 40])
    assert await bus.read(unit, 1, 5) == [1, 0xFFFE, 30, 40, 5]
    assert await bus.read(unit, 5, 2, table="input") == [1005, 1006]
    assert await bus.read(unit, 0, 10, table="discrete") == [1, 0, 0] * 3 + [1]
    await bus.write(unit, 1, [1], table="coil")
    await bus.write(unit, 3, [1, 1, 0, 0, 0, 0, 0, 0, 1], table="coil")
    assert await bus.read(unit, 0, 12, table="coil") == [0, 1, 0, 1, 1, 0, 0, 0, 0, 0, 0, 1]
    with pytest.raises(rtubus.Refused) as refused:
        await bus.read(unit, 500)
    assert refused.value.code == 2


@drivers
def test_every_function_against_pymodbus(driver, backend):
    async def main(port):
        async with rtubus.open_bus(port, 38400, driver=driver, timeout=3) as bus:
            await use_every_function(bus, 7)
            assert await bus.request(7, DIAGNOSTIC) == DIAGNOSTIC

    with pymodbus_server({7: HOLDING}) as port:
        anyio.run(main, port, backend=backend)


def test_named_values_against_pymodbus():
    registers = {1: 1805, 2: 1, 3: 2000, 4: 10000, 5: 0, 6: 2000, 0x284A: 0, 0x284B: 4000}

    async def main(port):
        async with rtubus.open_bus(port, 38400, timeout=3) as bus:
            oven = bus.device(1, "km5")
            readings = await oven.read_many(["pv", "power"])
            assert [reading.value for reading in readings.values()] == [180.5, 100.0]
            await oven.write("setpoint", 5.1)
            assert await bus.read(1, 6) == [51]

    with pymodbus_server({1: registers}) as port:
        anyio.run(main, port)


@asynccontextmanager
async def pymodbus_over_tcp():
    server = ModbusTcpServer([_device(7, HOLDING)], address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    try:
        yield f"tcp://127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"
    finally:
        await server.shutdown()


@pytest.mark.parametrize("driver", ["native", "asyncio"])
def test_every_function_against_pymodbus_over_tcp(driver):
    async def main():
        async with (
            pymodbus_over_tcp() as port,
            rtubus.open_bus(port, driver=driver, timeout=10) as bus,
        ):
            await use_every_function(bus, 7)
            assert await bus.request(7, DIAGNOSTIC) == DIAGNOSTIC

    anyio.run(main)


@pytest.fixture(scope="module")
def libmodbus_program(tmp_path_factory):
    if not Path("/usr/include/modbus/modbus.h").exists():
        require_tool("modbus/modbus.h", "libmodbus-dev")  # skips, or in CI fails
    program = tmp_path_factory.mktemp("libmodbus") / "server"
    source = Path(__file__).with_name("libmodbus_server.c")
    subprocess.run([require_tool("cc", "gcc"), source, "-lmodbus", "-o", program], check=True)
    return program


@pytest.fixture
def libmodbus(libmodbus_program):
    """The server's host and port."""
    with subprocess.Popen([libmodbus_program], stdout=subprocess.PIPE) as server:
        try:
            yield f"127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


@drivers
@pytest.mark.parametrize("unit", [0, 1, 255])
def test_every_function_against_libmodbus_over_tcp(libmodbus, unit, driver, backend):
    async def main():
        async with rtubus.open_bus(f"tcp://{libmodbus}", driver=driver, timeout=10) as bus:
            await use_every_function(bus, unit)

    anyio.run(main, backend=backend)


def test_socket_to_a_libmodbus_tcp_server_suggests_tcp(libmodbus):
    async def main():
        async with rtubus.open_bus(f"socket://{libmodbus}", timeout=0.05, retries=0) as bus:
            await bus.read(1, 0)

    with pytest.raises(rtubus.Error, match="open it as tcp://"):
        anyio.run(main)


def test_named_values_through_rtubus_serve():
    gateway = GatewaySettings(
        ports=(GatewayPort(service.ANY_PORT, None),), writers=(ip_network("127.0.0.1"),)
    )
    ovens = service.bus("ovens", service.device("oven", 1))

    async def main(address):
        async with rtubus.open_bus(f"tcp://127.0.0.1:{address.port}", 38400, timeout=10) as bus:
            oven = bus.device(1, "km5")
            await oven.write("setpoint", 180.5, verify=True)
            with pytest.raises(rtubus.Error, match=r"unit 9.*(route|path)"):
                await bus.read(9, 1)
            return (await oven.read("pv")).value

    with service.serving(ovens, gateway=gateway, allow_writes=True) as served:
        assert anyio.run(main, served.gateways[0]) == 21
        assert served.sims["oven"].get("setpoint") == 180.5
