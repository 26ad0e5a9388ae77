"""One task that attends to many sockets."""

import selectors
import socket
from collections.abc import Callable
from dataclasses import dataclass, field

import anyio

SOCKETS_A_TURN = 8
"""However many clients have something to say, the lines get a turn of the loop after so many."""


@dataclass
class _Watch:
    step: Callable[[], bool]
    done: anyio.Event = field(default_factory=anyio.Event)
    error: Exception | None = None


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
            watch.done.set()
            self._selector.unregister(sock)
        if watch.error is not None:
            raise watch.error

    async def run(self) -> None:
        while True:
            await anyio.wait_readable(self._selector.fileno())
            for index, (key, _) in enumerate(self._selector.select(0)):
                if index and index % SOCKETS_A_TURN == 0:
                    await anyio.lowlevel.checkpoint()
                watch: _Watch = key.data
                try:
                    if not watch.done.is_set() and not watch.step():
                        watch.done.set()
                except Exception as error:
                    watch.error = error
                    watch.done.set()
