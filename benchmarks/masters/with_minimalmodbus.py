"""minimalmodbus, with the port kept open and shared by all units."""

import time

import minimalmodbus
import serial

from benchmarks.masters.task import TIMEOUT, Client, begin, sweep

if __name__ == "__main__":
    task, tally = begin()
    port = serial.Serial(task.port, task.baud, timeout=TIMEOUT)
    units = {block.unit: minimalmodbus.Instrument(port, block.unit) for block in task.blocks}
    client = Client(
        lambda block: units[block.unit].read_registers(block.address, block.count),
        lambda unit, address, value: units[unit].write_register(address, value, functioncode=6),
        time.sleep,
        minimalmodbus.ModbusException,
    )
    sweep(task, tally, client)
