"""The driver for platforms without the engine: pyserial-asyncio feeds the same C core."""

import asyncio
import errno
import socket
import time

import serial_asyncio

from rtubus.wire.driver import Link
from rtubus.wire.looped import LoopedDriver
from rtubus.wire.ports import Port

now = time.monotonic


class AsyncioDriver(LoopedDriver, asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, port: Port, link: Link) -> None:
        super().__init__(port.name, link, now)
        self._port = port
        self.low_latency = port.low_latency
        self._cause: int | Exception | None = None
        self._closed = asyncio.Event()

    async def attach(self) -> None:
        loop = asyncio.get_running_loop()
        handle = self._port.handle
        if isinstance(handle, socket.socket):
            self._transport, _ = await loop.create_connection(lambda: self, sock=handle)
        else:
            self._transport, _ = await serial_asyncio.connection_for_serial(
                loop, lambda: self, handle
            )

    def data_received(self, data: bytes) -> None:
        self._receive(data)
        self._stir()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cause = exc or errno.EPIPE
        self._closed.set()
        self._stir()

    def _read(self) -> bytes:
        # Bytes that a stalled loop has not delivered yet must count before any timeout does.
        if self._cause is not None:
            raise self._port.lost(self._cause)
        return self._port.read()

    def _write(self, frame: bytes) -> None:
        # The transport would only queue the frame, and the core must know when it left.
        self._port.write(frame)

    async def aclose(self) -> None:
        if not self._transport.is_closing():
            self._transport.abort()
        await self._closed.wait()
        await self._port.aclose()
