"""An event loop in a thread of its own, which holds one thing open and runs other threads' calls.

anyio's blocking portal does not serve here: an interrupted caller must know that its write is
withdrawn before it goes on, and calls that race with closing must end as they do on the loop.
"""

import asyncio
import atexit
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager
from contextvars import Context
from typing import Any, Generic, TypeVar

import anyio

from rtubus.errors import PortLost

T = TypeVar("T")
R = TypeVar("R")


class _Call(Generic[R]):
    """One coroutine on the loop, and its outcome for the thread that waits."""

    def __init__(self, work: Callable[[], Awaitable[R]]) -> None:
        self._work = work
        self._scope: anyio.CancelScope | None = None
        self._cancelled = False
        self.outcome: Future[R] = Future()

    async def run(self) -> None:
        try:
            with anyio.CancelScope() as self._scope:
                if not self._cancelled:
                    self.outcome.set_result(await self._work())
        except (Exception, SystemExit, KeyboardInterrupt) as error:  # as from a callback
            self.outcome.set_exception(error)
        finally:
            if not self.outcome.done():
                self.outcome.set_exception(_closed())

    def cancel(self) -> None:
        self._cancelled = True
        if self._scope is not None:
            self._scope.cancel()


class Background(Generic[T]):
    """Enters `opening` on a new loop, and leaves it on `close` or when the program exits."""

    def __init__(self, opening: AbstractAsyncContextManager[T]) -> None:
        self._loop = asyncio.new_event_loop()
        self._lock = threading.Lock()  # no call is posted after the loop's last look for one
        self._accepting = True
        self._calls: dict[asyncio.Task[None], _Call[Any]] = {}
        opened: Future[T] = Future()

        async def hold() -> None:
            async with opening as target:
                opened.set_result(target)
                await anyio.sleep_forever()

        def ended(outcome: Future[None]) -> None:
            if not opened.done():
                opened.set_exception(outcome.exception() or _closed())

        self._life = _Call(hold)
        self._life.outcome.add_done_callback(ended)
        self._ended = threading.Event()
        # A daemon, because the interpreter waits for other threads before it runs `atexit`.
        self._thread = threading.Thread(target=self._serve, name="rtubus", daemon=True)
        self._thread.start()
        atexit.register(self.close)
        try:
            self.target = opened.result()
        except BaseException:
            self.close()
            raise

    def run(self, work: Callable[[], Awaitable[R]]) -> R:
        """Wait for `work` on the loop. Ctrl-C cancels it, and is raised once it has cleaned up."""
        if threading.current_thread() is self._thread:
            raise RuntimeError("a callback runs on the bus's own thread, so it cannot wait for it")
        call = _Call(work)
        try:
            if not self._post(self._start, call):
                raise self._why_closed()
            return call.outcome.result()
        except BaseException:
            if not call.outcome.done() and self._post(self._cancel, call):
                call.outcome.exception()
            raise

    def call(self, function: Callable[[], R]) -> R:
        """Run a function that does not wait, at a moment when the loop is doing nothing else."""

        async def work() -> R:
            return function()

        if threading.current_thread() is self._thread or self._ended.is_set():
            return function()
        return self.run(work)

    def close(self) -> None:
        """Leave the context manager, and wait until the thread has gone."""
        self._post(self._life.cancel)
        if threading.current_thread() is not self._thread and self._thread.is_alive():
            self._ended.wait()
            self._thread.join()
        atexit.unregister(self.close)

    def _post(self, callback: Callable[..., None], *arguments: object) -> bool:
        if not self._thread.is_alive():  # also so in a forked child, where the lock may be stuck
            return False
        with self._lock:
            if self._accepting:
                # The caller's context may belong to another event loop, as in a notebook.
                self._loop.call_soon_threadsafe(callback, *arguments, context=Context())
            return self._accepting

    def _why_closed(self) -> PortLost:
        outcome, error = self._life.outcome, _closed()
        if outcome.done() and not isinstance(outcome.exception(), PortLost):
            error.__cause__ = outcome.exception()
        return error

    # On the loop's thread

    def _serve(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._main())
        finally:
            self._ended.set()

    async def _main(self) -> None:
        await self._life.run()
        with self._lock:
            self._accepting = False
        await asyncio.sleep(0)  # the calls that were posted until now start
        for call in self._calls.values():
            call.cancel()
        await asyncio.gather(*self._calls)

    def _start(self, call: _Call[Any]) -> None:
        task = self._loop.create_task(call.run())
        self._calls[task] = call
        task.add_done_callback(self._calls.pop)

    def _cancel(self, call: _Call[Any]) -> None:
        call.cancel()
        if not call.outcome.done() and call not in self._calls.values():
            call.outcome.set_exception(_closed())  # the interrupt came before it was posted


def _closed() -> PortLost:
    return PortLost("the bus is closed")
