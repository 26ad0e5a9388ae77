"""pymodbus's asyncio client, told not to hang up on a line with dead units."""

import asyncio
import logging
import sys

from pymodbus import ModbusException
from pymodbus.client import AsyncModbusSerialClient

from benchmarks.masters.task import TIMEOUT, Client, Task, run_asyncio


async def connect(task: Task) -> Client:
    client = AsyncModbusSerialClient(task.port, baudrate=task.baud, timeout=TIMEOUT, retries=0)
    client.set_max_no_responses(sys.maxsize)
    await client.connect()

    async def read(block):
        reply = await client.read_holding_registers(
            block.address, count=block.count, device_id=block.unit
        )
        if reply.isError():
            raise ModbusException(str(reply))
        return reply.registers

    def write(unit, address, value):
        return client.write_register(address, value, device_id=unit)

    return Client(read, write, asyncio.sleep, ModbusException)


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    run_asyncio(connect)
