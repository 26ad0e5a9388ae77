"""Running a command's async main: signals, time limits and logging."""

import logging
import math
import os
import signal
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import anyio
import click
from anyio.abc import TaskStatus

from rtubus.cli.streams import tell
from rtubus.tasks import plain_task_group

log = logging.getLogger("rtubus")

P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

GRACE = 15.0
"""How long cleaning up may take after a signal. Closing a bus takes 5 s at most."""
ECHOES = 0.5
"""A signal this soon after the first is the same one, passed on by `make` or `timeout`."""


class Interrupted(SystemExit):
    """A signal ended a one-off command."""


class _Stop:
    """What the first signal cancels, and the way out if cleaning up hangs."""

    def __init__(self) -> None:
        self.scopes: list[anyio.CancelScope] = []
        self.signal: int | None = None
        self._since = math.inf
        self.watchdog = threading.Timer(GRACE, lambda: os._exit(128 + (self.signal or 0)))

    async def watch(self, root: anyio.CancelScope, *, task_status: TaskStatus[None]) -> None:
        numbers = [signal.SIGINT, signal.SIGTERM]
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
        with anyio.open_signal_receiver(*numbers) as signals:
            for number in numbers:
                # The receiver still hears. This handler runs even while a write blocks the loop.
                signal.signal(number, self._note)
            task_status.started()
            if signal.Signals(await anext(signals)).name == "SIGHUP" and self.scopes:
                # Many services take it for a reload, so nobody should have to guess why this ended.
                log.error("stopping on SIGHUP; to apply an edited plant file, use `rtubus reload`")
            for scope in self.scopes or [root]:
                scope.cancel()
            await anyio.sleep_forever()

    def _note(self, number: int, frame: object) -> None:
        if self.signal is None:
            self.signal, self._since = number, time.monotonic()
            self.watchdog.start()
        elif time.monotonic() > self._since + ECHOES:
            os._exit(128 + number)


_stop: ContextVar[_Stop] = ContextVar("stop")


def run(main: Callable[P, Awaitable[T]], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run `main` under asyncio and return its result.

    SIGINT, SIGTERM or SIGHUP ends the `until_stopped` blocks that are open. If there is none it
    cancels `main`, and the exit code is 128 plus its number. A second signal exits at once.
    """
    stop, results = _Stop(), []

    async def supervise() -> None:
        _stop.set(stop)
        async with plain_task_group() as group:
            with anyio.CancelScope() as root:
                if threading.current_thread() is threading.main_thread() and os.name == "posix":
                    await group.start(stop.watch, root)
                results.append(await main(*args, **kwargs))
            group.cancel_scope.cancel()

    try:
        anyio.run(supervise)
    finally:
        stop.watchdog.cancel()
    if not results:
        tell("interrupted")
        raise Interrupted(128 + (stop.signal or signal.SIGINT))
    return results[0]


@contextmanager
def until_stopped(seconds: float | None = None) -> Iterator[None]:
    """Inside `run`: a block that ends without an error after `seconds`, or on a signal."""
    scopes = _stop.get().scopes
    with anyio.move_on_after(seconds) as scope:
        scopes.append(scope)
        try:
            yield
        finally:
            scopes.remove(scope)


def signalled() -> bool:
    """Inside `run`: whether a signal has asked the command to stop."""
    return _stop.get().signal is not None


def quiet() -> bool:
    """Whether the running command was given --quiet."""
    context = click.get_current_context(silent=True)
    return bool(context and context.meta.get("rtubus.quiet"))


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.name != "rtubus.trace":
            text = f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(record.created))} {text}"
        if record.exc_info and record.exc_info[1] is not None:
            text += f": {record.exc_info[1]!r}"
        tell(text)


def _set_level(context: click.Context, name: str, level: int) -> logging.Logger:
    logger = logging.getLogger(name)
    before = logger.level
    context.call_on_close(lambda: logger.setLevel(before))
    logger.setLevel(level)
    return logger


def _start_log(context: click.Context, option: click.Parameter, be_quiet: bool) -> None:
    context.meta["rtubus.quiet"] = be_quiet
    logger = _set_level(context, "rtubus", logging.ERROR if be_quiet else logging.INFO)
    handler = _Log()
    logger.addHandler(handler)
    context.call_on_close(lambda: logger.removeHandler(handler))


def _start_trace(context: click.Context, option: click.Parameter, trace: bool) -> None:
    if trace:
        _set_level(context, "rtubus.trace", logging.DEBUG)


def _flag(*names: str, callback: Callable[..., None], text: str) -> Callable[[F], F]:
    return click.option(*names, is_flag=True, expose_value=False, callback=callback, help=text)


def quiet_option(command: F) -> F:
    """Add --quiet, and log to stderr. The command gets no argument from it."""
    return _flag("--quiet", "-q", callback=_start_log, text="Print only errors on stderr.")(command)


def log_options(command: F) -> F:
    """The same with --trace, for a command that opens a line."""
    text = "Show each frame on stderr: time, gap, bytes, meaning."
    return _flag("--trace", callback=_start_trace, text=text)(quiet_option(command))
