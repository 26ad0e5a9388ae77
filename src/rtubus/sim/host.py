"""Serves lines on real ports, in real time, from one thread."""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from select import select
from time import monotonic
from typing import Self

from rtubus.errors import ConfigError, PortLost
from rtubus.sim.gateway import Gateway
from rtubus.sim.line import Line
from rtubus.sim.ports import NOT_SERVING, Port, PtyPort, TcpPort

SPIN = 300e-6
"""Longer than a sleeping thread usually takes to wake, on a virtual machine too."""

SLEEPLESS_SPIN = 30e-6
"""Enough to get a frame's last bytes ready. No other line is heard during a spin."""

LONGEST_WAIT = 0.005
"""Ports carry no timestamps, so the host notices its own stalls by waking at least this often."""

PR_SET_TIMERSLACK = 29


class Host:
    """Serves any number of lines until its `with` block ends.

    With `precise`, the thread spins for the last 0.3 ms of each frame, so that the last
    byte is on time. For measurements, also give the host a process of its own.
    """

    def __init__(self, *, precise: bool = False) -> None:
        self._sleepless = False
        self._precise = precise
        self._lead = 0.0
        self._ports: list[Port] = []
        self._thread = threading.Thread(target=self._run, name="rtubus simulator", daemon=True)
        # The thread holds `_serving` even as it waits. `_turn` stops it taking that straight back.
        self._serving = threading.RLock()
        self._turn = threading.RLock()
        self._bell: tuple[int, int] | None = None
        self._failure: Exception | None = None
        self._closing = False
        self._looked = self._woke = math.inf

    def __enter__(self) -> Self:
        if self._closing or self._bell is not None:
            raise RuntimeError("a Host can be entered only once")
        self._bell = os.pipe()
        os.set_blocking(self._bell[1], False)
        self._thread.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        with self.paused():
            self._closing = True
            self._unplug_all()
            bell, self._bell = self._bell, None
        self._thread.join()
        for descriptor in bell or ():
            os.close(descriptor)
        if self._failure is not None:
            raise self._failure

    @property
    def sleepless(self) -> bool:
        """Set it to spend a core on never sleeping, and so hear requests as soon as a device."""
        return self._sleepless

    @sleepless.setter
    def sleepless(self, sleepless: bool) -> None:
        with self.paused():
            self._sleepless = sleepless

    def pty(self, line: Line, *, link: str | os.PathLike[str] | None = None) -> Port:
        """Serve `line` on a new pty. A symlink at `link` gives it a name that outlasts a replug."""
        if isinstance(line, Gateway):
            raise ConfigError("a gateway is served with `tcp`, not on a pty")
        return self._add(
            PtyPort(line, self.paused, None if link is None else Path(link).absolute())
        )

    def tcp(self, line: Line | Gateway, *, port: int = 0) -> Port:
        """Serve a line as RTU over TCP, or a gateway as Modbus TCP, on the loopback interface.

        Port 0 takes any free one.
        """
        if type(port) is not int or not 0 <= port <= 0xFFFF:
            raise ConfigError(f"a TCP port is from 0 to 65535, not {port!r}")
        return self._add(TcpPort(line, self.paused, port))

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Hold the thread still, so that lines, faults and devices can be read and changed."""
        with self._turn:
            if self._bell is not None:
                with suppress(BlockingIOError):
                    os.write(self._bell[1], b"!")
            with self._serving:
                yield

    def _add(self, port: Port) -> Port:
        with self.paused():
            if self._bell is None or self._failure is not None:
                raise PortLost(NOT_SERVING)
            if any(other.line is port.line for other in self._ports):
                raise ConfigError("this line is already being served")
            port.replug()
            self._ports.append(port)
        return port

    def _unplug_all(self) -> None:
        for port in self._ports:
            port._close()
            port._retired = True

    def _run(self) -> None:
        _sharpen_timers()
        self._looked = self._woke = monotonic()
        while True:
            with self._turn:
                self._serving.acquire()
            try:
                if self._closing:
                    return
                self._serve()
            except Exception as error:
                # Masters learn of it at once from their ports, and the owner on leaving the block.
                self._failure = error
                self._unplug_all()
                return
            finally:
                self._serving.release()

    def _serve(self) -> None:
        """Run until the bell rings or a descriptor changes."""
        assert self._bell is not None
        bell = self._bell[0]
        wait = 0.0 if self.sleepless else LONGEST_WAIT
        self._lead = SLEEPLESS_SPIN if self.sleepless else SPIN if self._precise else 0.0
        owners = {each: port for port in self._ports for each in port._descriptors()}
        watched = [*owners, bell]
        wakes = {port: self._wake(port) for port in self._ports if port._stream is not None}
        while True:
            before = monotonic()
            until = min(min(wakes.values(), default=math.inf), before + wait)
            # select is the one wait that Python does not round up to a millisecond.
            readable = select(watched, (), (), max(0.0, until - before))[0]
            now = monotonic()
            # These bytes were not there at the last look, and should have been seen by now.
            earliest, promised = self._looked, min(until, self._woke + LONGEST_WAIT)
            self._looked = before if readable else max(before, until)
            self._woke = now
            for descriptor in readable:
                if descriptor == bell:
                    os.read(bell, 4096)
                    return
                port = owners[descriptor]
                if (data := port._read(descriptor)) is None:
                    self._looked = earliest
                    return
                if data:
                    if port.gateway is None:
                        port.line._monitor.ran_late(monotonic() - promised)
                    port._end._receive(data, now, earliest)
                    wakes[port] = self._wake(port)
            for port in [port for port, wake in wakes.items() if wake <= now]:
                self._hand_over(port)
                if port._end.hung_up:
                    port._hang_up()
                    return
                wakes[port] = self._wake(port)

    def _wake(self, port: Port) -> float:
        if port._end.hung_up:
            return -math.inf
        due = port._end.next_event()
        if due is None:
            return math.inf
        return due - self._lead if self._lead and port._end._ends_frame_next() else due

    def _hand_over(self, port: Port) -> None:
        line = port._end
        now = monotonic()
        due = line.next_event()
        if due is None or due > now + self._lead:
            return
        data = line.advance(max(now, due))
        if not data:
            return
        while (began := monotonic()) < due:
            pass
        port._write(data)
        line._written(due, began, monotonic())


def _sharpen_timers() -> None:
    """Linux lets a thread's timers run 50 microseconds late unless it asks otherwise."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(PR_SET_TIMERSLACK, *map(ctypes.c_ulong, (1, 0, 0, 0)))
