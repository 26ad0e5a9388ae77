"""The default driver: a C thread owns the descriptor and wakes the loop through a descriptor."""

import asyncio
import errno
import math
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NoReturn

import anyio
import sniffio

from rtubus.errors import PortLost
from rtubus.wire._core import ffi, lib
from rtubus.wire.driver import Driver, Link, OutOfStep, to_ns
from rtubus.wire.ports import Port

AVAILABLE = hasattr(lib, "rtu_engine_start")


def _engine_now() -> float:
    nanoseconds: int = lib.rtu_now_ns()
    return nanoseconds / 1e9


now: Callable[[], float] = time.monotonic if sys.platform == "linux" else _engine_now
"""The engine's clock. On Linux it is Python's own, which is cheaper to ask."""


class NativeDriver(Driver):
    def __init__(self, port: Port, link: Link) -> None:
        super().__init__()
        self._port = port
        self.low_latency = port.low_latency
        self._engine = lib.rtu_engine_start(port.fileno(), *link.for_core())
        if self._engine == ffi.NULL:
            raise PortLost(f"cannot start a thread for {port.name}: {os.strerror(ffi.errno)}")
        self._add = partial(lib.rtu_engine_add, self._engine)
        self._collect = partial(lib.rtu_engine_collect, self._engine)
        self._alarm = math.inf
        self._call_soon: Callable[[], object] | None = None

    async def run(self, on_news: Callable[[], None]) -> NoReturn:
        def take_news() -> None:
            if error := lib.rtu_engine_error(self._engine):
                raise (
                    OutOfStep(self._port.name) if error == errno.EPROTO else self._port.lost(error)
                )
            on_news()

        news: int = lib.rtu_engine_news_fd(self._engine)
        if sniffio.current_async_library() == "asyncio":
            await self._call_when_readable(news, take_news)
        while True:
            await anyio.wait_readable(news)
            take_news()

    def alarm(self, at: float) -> None:
        if at == 0 and self._call_soon is not None:
            self._call_soon()
        elif at != math.inf or self._alarm != math.inf:
            self._alarm = at
            lib.rtu_engine_alarm(self._engine, to_ns(at))

    def recall(self) -> None:
        lib.rtu_engine_recall(self._engine)

    def has_replies(self) -> bool:
        return bool(lib.rtu_engine_ever_answered(self._engine))

    def stop(self) -> None:
        lib.rtu_engine_stop(self._engine)

    async def aclose(self) -> None:
        engine, self._engine = self._engine, None
        del self._add, self._collect  # a late call must fail, and not reach freed memory
        lib.rtu_engine_free(engine)
        await self._port.aclose()

    async def _call_when_readable(self, fd: int, callback: Callable[[], None]) -> None:
        """Until `callback` raises. A standing reader saves asyncio two system calls and a whole
        turn of the loop on each wake-up."""
        loop = asyncio.get_running_loop()
        failure: asyncio.Future[None] = loop.create_future()

        def call() -> None:
            if failure.done():
                return
            try:
                callback()
            except Exception as error:
                failure.set_exception(error)

        loop.add_reader(fd, call)
        self._call_soon = partial(loop.call_soon, call)
        try:
            await failure
        finally:
            self._call_soon = None
            loop.remove_reader(fd)
