"""rtubus as the master of a pymodbus RTU server, over real ptys."""

import anyio
import pytest

import rtubus
from tests.support.peers import pymodbus_server


@pytest.mark.parametrize(
    ("driver", "backend"), [("native", "asyncio"), ("native", "trio"), ("asyncio", "asyncio")]
)
def test_every_function_against_pymodbus(driver, backend):
    async def main(port):
        async with rtubus.open_bus(port, 38400, driver=driver, timeout=3) as bus:
            await bus.write(7, 2, [-2])
            await bus.write(7, 3, [30, 40])
            assert await bus.read(7, 1, 5) == [1, 0xFFFE, 30, 40, 5]
            assert await bus.read(7, 5, 2, table="input") == [1005, 1006]
            assert await bus.read(7, 0, 10, table="discrete") == [1, 0, 0] * 3 + [1]
            await bus.write(7, 1, [1], table="coil")
            await bus.write(7, 3, [1, 1, 0, 0, 0, 0, 0, 0, 1], table="coil")
            assert await bus.read(7, 0, 12, table="coil") == [0, 1, 0, 1, 1, 0, 0, 0, 0, 0, 0, 1]
            with pytest.raises(rtubus.Refused) as refused:
                await bus.read(7, 500)
            assert refused.value.code == 2
            # Diagnostics, "return query data": a reply whose length no header gives.
            assert await bus.request(7, bytes.fromhex("080000a537")) == bytes.fromhex("080000a537")

    with pymodbus_server({7: {address: address for address in range(10)}}) as port:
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
