"""One task that attends to many sockets."""

import selectors
import socket
import time
from collections import deque
from collections.abc import Callable

import anyio

TURN = 0.002
"""However many clients have something to say, the lines get a turn of the loop after so long."""

Step = Callable[[], bool]


class _Watch:
    def __init__(self, take: Step, answer: Step) -> None:
        self.take, self.answer = take, answer
        self.active = True
        self.done = anyio.Event()
        self.error: Exception | None = None

    def do(self, step: Step) -> None:
        try:
            if not self.active or step():
                return
        except Exception as error:
            self.error = error
        self.active = False
        self.done.set()


class Pump:
    """Waking a task for each request would cost several times what answering it from memory does,
    so sockets stay in a selector of their own, and the loop watches only that.

    It takes the requests of all that are ready, and then answers them in one go. A local client or
    proxy then has to be woken once, and not for each answer, which costs more than making one.
    """

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self.turn = 0
        """Goes up whenever other tasks have run. Until then, no bus can have changed."""

    def close(self) -> None:
        self._selector.close()

    async def repeat(self, sock: socket.socket, take: Step, answer: Step) -> None:
        """Have `take` and then `answer` called whenever `sock` is readable, until either returns
        false or raises. No other task runs between the two."""
        watch = _Watch(take, answer)
        self._selector.register(sock, selectors.EVENT_READ, watch)
        try:
            await watch.done.wait()
        finally:
            watch.active = False
            self._selector.unregister(sock)
        if watch.error is not None:
            raise watch.error

    async def run(self) -> None:
        while True:
            await anyio.wait_readable(self._selector.fileno())
            pause_at = self._begin_turn()
            while ready := deque(
                key.data for key, _ in self._selector.select(0) if key.data.active
            ):
                while ready:
                    if time.monotonic() > pause_at:
                        await anyio.lowlevel.checkpoint()
                        pause_at = self._begin_turn()
                    _serve_some(ready, pause_at)

    def _begin_turn(self) -> float:
        self.turn += 1
        return time.monotonic() + TURN


def _serve_some(ready: deque[_Watch], until: float) -> None:
    taken: list[_Watch] = []
    while ready and (not taken or time.monotonic() < until):
        taken.append(watch := ready.popleft())
        watch.do(watch.take)
    for watch in taken:
        watch.do(watch.answer)
