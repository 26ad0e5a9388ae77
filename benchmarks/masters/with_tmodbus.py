"""tmodbus, which needs Python 3.12 and so runs in an environment of its own."""

import logging

from tmodbus import create_async_rtu_client
from tmodbus.exceptions import TModbusError

from benchmarks.masters.task import TIMEOUT, Read, begin, run_asyncio


async def connect() -> Read:
    client = create_async_rtu_client(
        task.ports[0], unit_id=1, baudrate=task.baud, timeout=TIMEOUT, auto_reconnect=False
    )
    await client.connect()
    units = {block.unit: client.for_unit_id(block.unit) for block in task.blocks}
    return lambda block: units[block.unit].read_holding_registers(block.address, block.count)


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    task, tally = begin()
    run_asyncio(task, tally, connect, (TModbusError, TimeoutError))
