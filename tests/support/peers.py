"""A Modbus stack that we did not write, behind a real pty."""

import asyncio
import os
import select
import threading
import tty
from contextlib import contextmanager

from pymodbus.server import ModbusSerialServer
from pymodbus.simulator import DataType, SimData, SimDevice


@contextmanager
def linked_ptys():
    """The names of two ptys joined like a null-modem cable."""
    (left, left_end), (right, right_end) = os.openpty(), os.openpty()
    tty.setraw(left_end)
    tty.setraw(right_end)
    stop, stopper = os.pipe()

    def carry():
        while stop not in (ready := select.select([left, right, stop], [], [])[0]):
            for source in ready:
                os.write(right if source == left else left, os.read(source, 4096))

    thread = threading.Thread(target=carry)
    thread.start()
    try:
        yield os.ttyname(left_end), os.ttyname(right_end)
    finally:
        os.close(stopper)
        thread.join()
        for descriptor in (left, left_end, right, right_end, stop):
            os.close(descriptor)


def _device(unit, holding):
    """Coils start off and every third discrete input is on; input register n holds 1000 + n."""
    return SimDevice(
        unit,
        simdata=(
            [SimData(0, values=[False] * 64, datatype=DataType.BITS)],
            [SimData(0, values=[n % 3 == 0 for n in range(64)], datatype=DataType.BITS)],
            [
                SimData(address, values=value, datatype=DataType.REGISTERS)
                for address, value in sorted(holding.items())
            ],
            [SimData(0, values=[1000 + n for n in range(64)], datatype=DataType.REGISTERS)],
        ),
    )


@contextmanager
def pymodbus_server(units, baud=38400):
    """A pymodbus RTU server for `{unit: {address: word}}`. Gives the port for a master to open."""

    async def start(port):
        devices = [_device(unit, holding) for unit, holding in units.items()]
        server = ModbusSerialServer(
            devices, port=port, baudrate=baud, ignore_missing_devices=True, broadcast_enable=True
        )
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    with linked_ptys() as (ours, theirs):
        thread.start()
        try:
            server = asyncio.run_coroutine_threadsafe(start(theirs), loop).result(20)
            try:
                yield ours
            finally:
                asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(20)
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()
