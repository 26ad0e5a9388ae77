"""pymodbus's asyncio client, told not to hang up on a line with dead units."""

import logging
import sys

from pymodbus import ModbusException
from pymodbus.client import AsyncModbusSerialClient

from benchmarks.masters.task import TIMEOUT, Read, begin, run_asyncio


async def connect() -> Read:
    client = AsyncModbusSerialClient(task.ports[0], baudrate=task.baud, timeout=TIMEOUT, retries=0)
    client.set_max_no_responses(sys.maxsize)
    await client.connect()

    async def read(block):
        reply = await client.read_holding_registers(
            block.address, count=block.count, device_id=block.unit
        )
        if reply.isError():
            raise ModbusException(str(reply))
        return reply.registers

    return read


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    task, tally = begin()
    run_asyncio(task, tally, connect, ModbusException)
