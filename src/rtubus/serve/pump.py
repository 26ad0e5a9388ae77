"""One task that attends to many sockets."""

import selectors
import socket
import time
from collections.abc import Callable

import anyio

TURN = 0.002
"""However many clients have something to say, the lines get a turn of the loop after so long."""


class _Watch:
    def __init__(self, step: Callable[[], bool]) -> None:
        self.step: Callable[[], bool] | None = step
        self.done = anyio.Event()
        self.error: Exception | None = None

    def end(self) -> None:
        self.step = None
        self.done.set()


class Pump:
    """Waking a task for each request would cost several times what answering it from memory does,
    so sockets stay in a selector of their own, and the loop watches only that."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()

    def close(self) -> None:
        self._selector.close()

    async def repeat(self, sock: socket.socket, step: Callable[[], bool]) -> None:
        """Have `step` called whenever `sock` is readable, until it returns false or raises."""
        watch = _Watch(step)
        self._selector.register(sock, selectors.EVENT_READ, watch)
        try:
            await watch.done.wait()
        finally:
            watch.end()
            self._selector.unregister(sock)
        if watch.error is not None:
            raise watch.error

    async def run(self) -> None:
        while True:
            await anyio.wait_readable(self._selector.fileno())
            pause_at, served = time.monotonic() + TURN, True
            while served:
                served = False
                for key, _ in self._selector.select(0):
                    if time.monotonic() > pause_at:
                        await anyio.lowlevel.checkpoint()
                        pause_at = time.monotonic() + TURN
                    watch: _Watch = key.data
                    try:
                        if watch.step is not None and watch.step():
                            served = True
                        else:
                            watch.end()
                    except Exception as error:
                        watch.error = error
                        watch.end()
