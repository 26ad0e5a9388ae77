"""minimalmodbus, with the port kept open and shared by all units."""

import minimalmodbus
import serial

from benchmarks.masters.task import TIMEOUT, begin, sweep

if __name__ == "__main__":
    task, tally = begin()
    port = serial.Serial(task.ports[0], task.baud, timeout=TIMEOUT)
    units = {block.unit: minimalmodbus.Instrument(port, block.unit) for block in task.blocks}
    sweep(
        task,
        tally,
        lambda block: units[block.unit].read_registers(block.address, block.count),
        minimalmodbus.ModbusException,
    )
