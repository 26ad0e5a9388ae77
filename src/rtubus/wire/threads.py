"""Blocking calls off the event loop."""

import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import anyio

T = TypeVar("T")


async def in_thread(call: Callable[[], T], discard: Callable[[T], object] | None = None) -> T:
    """Run `call` in a thread that ends with it; both loops' pools would keep theirs.

    If the caller is cancelled, `discard` gets the result whenever it comes.
    """
    result: Future[T] = Future()
    ours, theirs = socket.socketpair()

    def work() -> None:
        with theirs:
            try:
                result.set_result(call())
            except BaseException as error:
                result.set_exception(error)

    def abandon(done: Future[T]) -> None:
        if discard is not None and done.exception() is None:
            discard(done.result())

    thread = threading.Thread(target=work, name="rtubus-port", daemon=True)
    with ours:
        thread.start()
        try:
            await anyio.wait_readable(ours)
        except BaseException:
            result.add_done_callback(abandon)
            raise
    thread.join()
    return result.result()
