"""The event loop that a bus belongs to, and the cheapest way to wait on it."""

import asyncio
from collections.abc import Awaitable, Callable

import anyio
import sniffio

from rtubus.errors import ForeignLoop


class Event:
    """An event for one waiter. `set` ignores an argument, so that it can serve as a callback."""

    __slots__ = ("_event", "is_set")

    def __init__(self) -> None:
        self._event, self.is_set = anyio.Event(), False

    def set(self, _: object = None) -> None:
        self.is_set = True
        self._event.set()

    def wait(self) -> Awaitable[None]:
        return self._event.wait()


class _FutureEvent(Event):
    """The same under asyncio, at a fraction of the cost."""

    __slots__ = ("_future",)

    def __init__(self) -> None:
        self._future: asyncio.Future[None] = asyncio.Future()
        self.is_set = False

    def set(self, _: object = None) -> None:
        self.is_set = True
        if not self._future.done():  # cancelling the waiter cancels the future
            self._future.set_result(None)

    def wait(self) -> Awaitable[None]:
        return anyio.lowlevel.checkpoint() if self.is_set else self._future


class Loop:
    """The loop that is running when this is made. `name` is the bus's."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.event: type[Event]
        self._task: Callable[[], object]
        self._running: Callable[[], object]
        if sniffio.current_async_library() == "asyncio":
            self.event, self._task = _FutureEvent, asyncio.current_task
            self._running = asyncio.get_running_loop
        else:
            import trio  # already loaded, and a program under asyncio need not wait for it

            self.event, self._task = Event, trio.lowlevel.current_task
            self._running = trio.lowlevel.current_trio_token
        self._own = self._running()

    def task(self) -> object:
        """The calling task. A caller under another library gets an object that equals no task."""
        try:
            return self._task() or object()
        except RuntimeError:
            return object()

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
