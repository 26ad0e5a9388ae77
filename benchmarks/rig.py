"""The simulator in a process of its own, so that it shares no interpreter with what is measured.

    with Rig() as rig:
        line = rig.serve(plain_line, {1: {0: 7}}, baud=38400)
        ...  # a master opens line.port
        line.statistics()

Functions that are sent to the simulator must be defined at the top of a module.
"""

import gc
import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, Self

from rtubus.sim import Faults, Host, Line, LineStatistics, Port, RawDevice
from rtubus.sim.log import SeenRequest


def plain_line(
    registers: Mapping[int, Mapping[int, int]], *, latency: float = 0.005, **options: Any
) -> Line:
    """A line with the given holding registers at each unit. `options` are those of `Line`."""
    devices = [RawDevice(unit, latency=latency, holding=held) for unit, held in registers.items()]
    return Line(devices, **options)


class Rig:
    """Runs the simulator for the length of a `with` block. Use it from one thread."""

    def __init__(self, *, may_spin: bool = True) -> None:
        self._may_spin = may_spin

    def __enter__(self) -> Self:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_simulate, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()
        self.pid = self._process.pid
        return self

    def __exit__(self, *exception: object) -> None:
        self._pipe.close()
        self._process.join(5)
        self._process.kill()

    def serve(
        self, build: Callable[..., Line], *args: Any, link: str | None = None, **kwargs: Any
    ) -> "RemoteLine":
        """Put `build(*args, **kwargs)` on a pty. A symlink at `link` outlasts a replug."""
        return RemoteLine(self, *self._ask(_serve, build, args, kwargs, link))

    @contextmanager
    def awake(self, sleepless: bool = True) -> Iterator[None]:
        """See `Host.sleepless`. It is for when nothing else needs the simulator's core."""
        self._ask(_keep_awake, sleepless and self._may_spin)
        try:
            yield
        finally:
            self._ask(_keep_awake, False)

    def statistics(self, lines: "list[RemoteLine]") -> list[LineStatistics]:
        """Those of several lines at one moment."""
        return self._ask(_statistics, [line.index for line in lines])

    def _ask(self, action: Callable[..., Any], *args: Any) -> Any:
        self._pipe.send((action, args))
        answer = self._pipe.recv()
        if isinstance(answer, Exception):
            raise answer
        return answer


class RemoteLine:
    """A line in the simulator's process. `port` is what a master opens."""

    def __init__(self, rig: Rig, index: int, port: str) -> None:
        self.rig, self.index, self.port = rig, index, port

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.call(_retire)

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Return `function(port, *args, **kwargs)`, run on the `sim.Port` while all lines wait."""
        return self.rig._ask(_call, self.index, function, args, kwargs)

    def statistics(self) -> LineStatistics:
        return self.call(Port.statistics)

    def requests(self) -> list[SeenRequest]:
        """Timed by `time.monotonic`. This holds the simulator up, so stop the master first."""
        return self.call(_requests)

    def take_requests(self) -> list[SeenRequest]:
        """`requests` since the last call."""
        return self.call(_take_requests)

    def switch(self, units: tuple[int, ...], *, online: bool) -> float:
        """Give units their power or take it, all at once. Returns the time."""
        return self.call(_switch, units, online)

    def set_device(self, unit: int, **attributes: Any) -> None:
        """Change attributes of a `sim.Device`, such as `online` or `latency`."""
        self.call(_set_device, unit, attributes)

    def set_faults(self, rates: Mapping[str, float], *, seed: int = 0) -> None:
        self.call(_set_faults, dict(rates), seed)

    def script(self, kind: str, **when: Any) -> None:
        """See `Faults.script`."""
        self.call(_script, kind, when)

    def unplug(self) -> None:
        self.call(Port.unplug)

    def replug(self) -> None:
        self.call(Port.replug)


def _simulate(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the owner ends it, by closing the pipe
    # A collection over a long log of frames would make a reply late.
    gc.freeze()
    gc.set_threshold(1_000_000)
    ports: list[Port] = []
    with Host(precise=True) as host:
        while True:
            try:
                action, args = pipe.recv()
            except (EOFError, ConnectionError):
                return
            try:
                answer = action(host, ports, *args)
            except Exception as error:
                answer = error
            pipe.send(answer)


def _serve(host, ports, build, args, kwargs, link):
    ports.append(host.pty(build(*args, **kwargs), link=link))
    return len(ports) - 1, ports[-1].name


def _keep_awake(host, ports, awake):
    host.sleepless = awake


def _call(host, ports, index, function, args, kwargs):
    with host.paused():
        return function(ports[index], *args, **kwargs)


def _statistics(host, ports, indexes):
    with host.paused():
        return [ports[index].line.statistics() for index in indexes]


def _requests(port):
    return port.line.requests


def _take_requests(port):
    requests = port.line.requests
    port.line.clear_log()
    return requests


def _switch(port, units, online):
    for device in port.line.devices:
        if device.unit in units:
            device.online = online
    return time.monotonic()


def _set_device(port, unit, attributes):
    (device,) = (device for device in port.line.devices if device.unit == unit)
    for name, value in attributes.items():
        getattr(device, name)  # a misspelt name must not pass in silence
        setattr(device, name, value)


def _set_faults(port, rates, seed):
    port.line.faults = Faults(rates, seed=seed)


def _script(port, kind, when):
    port.line.faults.script(kind, **when)


def _retire(port):
    port.unplug()
    port.line.clear_log()
    port.line.devices.clear()
