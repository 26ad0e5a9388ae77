"""A task group that hands on a lone exception as it was raised, and blocking calls off the loop."""

import socket
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager
from typing import TypeVar

import anyio
from anyio.abc import TaskGroup

T = TypeVar("T")


@asynccontextmanager
async def plain_task_group() -> AsyncIterator[TaskGroup]:
    """Like `anyio.create_task_group`, but a lone exception comes out without a group round it."""
    try:
        async with anyio.create_task_group() as group:
            yield group
        return
    except BaseExceptionGroup as errors:
        if len(errors.exceptions) != 1:
            raise
        error = errors.exceptions[0]
    raise error  # outside the handler, so that the group does not become its context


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
