"""The base of the drivers that step the C core from the event loop."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import anyio

from rtubus.wire._core import ffi, lib
from rtubus.wire.driver import NEVER_NS, Driver, Link, OutOfStep, to_ns


class LoopedDriver(Driver):
    def __init__(self, name: str, link: Link, now: Callable[[], float]) -> None:
        super().__init__()
        self._name, self._now = name, now
        self._stage = ffi.new("rtu_stage *")
        lib.rtu_stage_init(self._stage, *link.for_core(), to_ns(now()))
        self._add, self._collect = self._add_and_stir, partial(lib.rtu_stage_collect, self._stage)
        self._alarm = math.inf
        self._stirred = False
        self._sleep: anyio.CancelScope | None = None

    @abstractmethod
    def _read(self) -> bytes:
        """Whatever has arrived, without waiting. Raises `PortLost`."""

    @abstractmethod
    def _write(self, frame: bytes) -> None:
        """Put a frame on the line now. Raises `PortLost`."""

    def _write_returns(self) -> float:
        """When the last write is done, for a simulated one that blocks."""
        return -math.inf

    def _next_arrival(self) -> float:
        """When `_read` will have bytes, for a port that knows."""
        return math.inf

    async def run(self, on_news: Callable[[], None]) -> NoReturn:
        while True:
            self._stirred = False
            now = self._now()
            self._receive(self._read())
            if packet := lib.rtu_stage_step(self._stage, to_ns(now)):
                self._write(ffi.buffer(packet.bytes, packet.size)[:])
                if self._write_returns() > self._now():
                    await anyio.sleep_until(self._write_returns())
                    self._stirred = True
                lib.rtu_stage_sent(self._stage, to_ns(self._now()))
            if self._stage.exchange.out_of_step:
                raise OutOfStep(self._name)
            if now >= self._alarm:
                self._alarm = math.inf
                on_news()
            elif lib.rtu_stage_has_news(self._stage, to_ns(now)):
                on_news()
            if self._stirred:
                await anyio.lowlevel.checkpoint()
                continue
            wake = math.inf if self._stage.wake_ns == NEVER_NS else self._stage.wake_ns / 1e9
            await self._sleep_until(min(wake, self._alarm, self._next_arrival()))

    async def _sleep_until(self, until: float) -> None:
        offset = 0.0 if self._now is anyio.current_time else anyio.current_time() - self._now()
        with anyio.CancelScope(deadline=until + offset) as self._sleep:
            await anyio.sleep_forever()
        self._sleep = None

    def _stir(self) -> None:
        self._stirred = True
        if self._sleep is not None:
            self._sleep.cancel()

    def _receive(self, data: bytes) -> None:
        if data:
            lib.rtu_stage_receive(self._stage, data, len(data), to_ns(self._now()))

    def alarm(self, at: float) -> None:
        self._alarm = at
        if self._sleep is not None:
            self._stir()

    def recall(self) -> None:
        lib.rtu_stage_recall(self._stage, to_ns(self._now()))

    def has_replies(self) -> bool:
        return bool(self._stage.exchange.ever_answered)

    def stop(self) -> None:
        lib.rtu_stage_abort(self._stage, to_ns(self._now()))

    def _add_and_stir(self, job: Any) -> bool:
        added = bool(lib.rtu_stage_add(self._stage, job, to_ns(self._now())))
        if self._stage.job_count <= 1:
            self._stir()
        return added
