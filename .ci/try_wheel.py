"""The main job, from an installed wheel: poll and write simulated ovens through the C engine."""

import asyncio
import platform
import sys

import rtubus
from rtubus.sim import Controller, Host, Line

READINGS = 200


async def main(port: str) -> None:
    async with rtubus.open_bus(port, baud=38400, timeout=2) as bus:  # an emulator is slow
        ovens = [bus.device(unit, "km5") for unit in (1, 2)]
        for oven in ovens:
            await oven.write("setpoint", 180 + oven.unit, verify=True)
        expected = {oven.name: 180 + oven.unit for oven in ovens}
        count = 0
        async with bus.poll(ovens, ["setpoint"], every=0) as readings:
            async for reading in readings:
                assert reading.value == expected[reading.device], reading
                if (count := count + 1) == READINGS:
                    break
    print(f"2 writes and {count} right readings on {platform.machine()}")


assert platform.machine() == sys.argv[1], platform.machine()
with Host() as host:
    line = Line([Controller(1, "km5"), Controller(2, "km5")], baud=38400)
    asyncio.run(asyncio.wait_for(main(host.pty(line).name), 120))
