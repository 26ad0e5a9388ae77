"""The event loop that a bus belongs to, and the cheapest way to wait on it."""

import asyncio
from collections.abc import Callable
from typing import Protocol

import anyio
import sniffio

from rtubus.errors import ForeignLoop


class Event(Protocol):
    def set(self) -> None: ...

    def is_set(self) -> bool: ...

    async def wait(self) -> None: ...


class _FutureEvent:
    """An event for one waiter under asyncio, at a fraction of the cost of anyio's."""

    __slots__ = ("_future", "_is_set")

    def __init__(self) -> None:
        self._future: asyncio.Future[None] = asyncio.Future()
        self._is_set = False

    def set(self) -> None:
        self._is_set = True
        if not self._future.done():  # cancelling the waiter cancels the future
            self._future.set_result(None)

    def is_set(self) -> bool:
        return self._is_set

    async def wait(self) -> None:
        await (anyio.lowlevel.checkpoint() if self._is_set else self._future)


class Loop:
    """The loop that is running when this is made. `name` is the bus's."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.event: Callable[[], Event]
        self.current_task: Callable[[], object]
        self._running: Callable[[], object]
        if sniffio.current_async_library() == "asyncio":
            self.event, self.current_task = _FutureEvent, asyncio.current_task
            self._running = asyncio.get_running_loop
        else:
            import trio  # already loaded, and a program under asyncio need not wait for it

            self.event, self.current_task = anyio.Event, trio.lowlevel.current_task
            self._running = trio.lowlevel.current_trio_token
        self._own = self._running()

    def check(self) -> None:
        """Refuse a caller on any other loop, which the scheduler could never wake."""
        try:
            if self._running() is self._own:
                return
        except RuntimeError:
            pass
        raise ForeignLoop(
            f"{self._name} was opened on another event loop, so this call was not sent. Open the "
            "bus on the loop that uses it, or use rtubus.blocking, which any thread may call"
        )
