"""The default driver: a C thread owns the descriptor and wakes the loop through a pipe."""

import asyncio
import errno
import os
from collections.abc import Callable
from typing import Any, NoReturn

import anyio
import sniffio

from rtubus.errors import PortLost
from rtubus.wire._core import ffi, lib
from rtubus.wire.driver import Driver, Link, OutOfStep, to_ns
from rtubus.wire.ports import Port

AVAILABLE = hasattr(lib, "rtu_engine_start")


def now() -> float:
    """The engine's monotonic clock."""
    nanoseconds: int = lib.rtu_now_ns()
    return nanoseconds / 1e9


class NativeDriver(Driver):
    def __init__(self, port: Port, link: Link) -> None:
        super().__init__()
        self._port = port
        self.low_latency = port.low_latency
        self._engine = lib.rtu_engine_start(port.fileno(), *link.for_core())
        if self._engine == ffi.NULL:
            raise PortLost(f"cannot start a thread for {port.name}: {os.strerror(ffi.errno)}")

    async def run(self, on_news: Callable[[], None]) -> NoReturn:
        def take_news() -> None:
            if error := lib.rtu_engine_error(self._engine):
                raise (
                    OutOfStep(self._port.name) if error == errno.EPROTO else self._port.lost(error)
                )
            on_news()

        news: int = lib.rtu_engine_news_fd(self._engine)
        if sniffio.current_async_library() == "asyncio":
            await _call_when_readable(news, take_news)
        while True:
            await anyio.wait_readable(news)
            take_news()

    def alarm(self, at: float) -> None:
        lib.rtu_engine_alarm(self._engine, to_ns(at))

    def recall(self) -> None:
        lib.rtu_engine_recall(self._engine)

    def has_replies(self) -> bool:
        return bool(lib.rtu_engine_ever_answered(self._engine))

    def stop(self) -> None:
        lib.rtu_engine_stop(self._engine)

    async def aclose(self) -> None:
        engine, self._engine = self._engine, None
        lib.rtu_engine_free(engine)
        await self._port.aclose()

    def _add(self, job: Any) -> bool:
        return bool(lib.rtu_engine_add(self._engine, job))

    def _collect(self, reports: Any) -> int:
        return int(lib.rtu_engine_collect(self._engine, reports))


async def _call_when_readable(fd: int, callback: Callable[[], None]) -> None:
    """Until `callback` raises. A standing reader saves asyncio two system calls and a whole turn
    of the loop on each wake-up."""
    loop = asyncio.get_running_loop()
    failure: asyncio.Future[None] = loop.create_future()

    def call() -> None:
        try:
            callback()
        except Exception as error:
            loop.remove_reader(fd)
            if not failure.done():
                failure.set_exception(error)

    loop.add_reader(fd, call)
    try:
        await failure
    finally:
        loop.remove_reader(fd)
