"""tmodbus, which needs Python 3.12 and so runs in an environment of its own."""

import asyncio
import logging

from tmodbus import create_async_rtu_client
from tmodbus.exceptions import TModbusError

from benchmarks.masters.task import TIMEOUT, Client, Task, run_asyncio


async def connect(task: Task) -> Client:
    client = create_async_rtu_client(
        task.port, unit_id=1, baudrate=task.baud, timeout=TIMEOUT, auto_reconnect=False
    )
    for tries_left in reversed(range(5)):  # opening shares the replies' short timeout
        try:
            await client.connect()
            break
        except (TModbusError, TimeoutError):
            if not tries_left:
                raise
    units = {block.unit: client.for_unit_id(block.unit) for block in task.blocks}
    return Client(
        lambda block: units[block.unit].read_holding_registers(block.address, block.count),
        lambda unit, address, value: units[unit].write_single_register(address, value),
        asyncio.sleep,
        (TModbusError, TimeoutError),
    )


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    run_asyncio(connect)
