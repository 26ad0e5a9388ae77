"""A task group that hands on a lone exception as it was raised, and blocking calls off the loop."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import anyio
import sniffio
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
    """Run `call` in a thread that ends with it; both loops' pools would keep theirs. It takes no
    descriptor, so it works when the process has none left.

    If the caller is cancelled, `discard` gets the result whenever it comes.
    """
    result: Future[T] = Future()
    done, call_on_loop = anyio.Event(), _thread_safe_caller()

    def work() -> None:
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)
        with suppress(RuntimeError):  # the loop has ended
            call_on_loop(done.set)

    def abandon(finished: Future[T]) -> None:
        if discard is not None and finished.exception() is None:
            discard(finished.result())

    thread = threading.Thread(target=work, name="rtubus-port", daemon=True)
    thread.start()
    try:
        await done.wait()
    except BaseException:
        result.add_done_callback(abandon)
        raise
    thread.join()
    return result.result()


def _thread_safe_caller() -> Callable[[Callable[[], None]], object]:
    if sniffio.current_async_library() == "asyncio":
        return asyncio.get_running_loop().call_soon_threadsafe
    import trio

    return trio.lowlevel.current_trio_token().run_sync_soon
