"""The blocking twins of a bus, a plant and a stream of readings."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import anyio

from rtubus.blocking.background import Background
from rtubus.blocking.device import Device
from rtubus.blocking.twin import Twin, Twins, calls, makes, target_of, waits
from rtubus.bus import bus, polling
from rtubus.bus.checks import seconds
from rtubus.errors import ConfigError, PortLost
from rtubus.plant import Plant, opening
from rtubus.profiles import Reading
from rtubus.schedule.priority import Priority

T = TypeVar("T")


class PollStream(Twin[polling.PollStream]):
    """Polls from when it is entered with `with`, or first read, until it is left or closed.

    `for reading in stream` waits for each reading, and ends when the stream or its bus is closed.
    Polling goes on while the program does other things; see `rtubus.PollStream`.
    """

    def __init__(self, background: Background[Any], target: polling.PollStream) -> None:
        super().__init__(background, target)
        self._started = self._closed = False  # both are changed only on the loop

    @property
    def dropped(self) -> int:
        """How many readings were lost because nobody took them in time."""
        return self._target.dropped

    def __enter__(self) -> Self:
        self._background.run(self._enter)
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Reading:
        async def take() -> Reading | None:
            return await anext(self._target, None) if await self._start() else None

        with suppress(PortLost):
            if (reading := self._background.run(take)) is not None:
                return reading
        raise StopIteration

    def batch(self, timeout: float | None = None) -> list[Reading]:
        """All the readings that wait, after waiting for one. Empty once the polls have ended, or
        if none came within `timeout` seconds."""
        patience = math.inf if timeout is None else seconds("timeout", timeout, most=math.inf)

        async def take() -> list[Reading]:
            if await self._start():
                with anyio.move_on_after(patience):
                    return await self._target.batch()
            return []

        with suppress(PortLost):
            return self._background.run(take)
        return []

    def close(self) -> None:
        """Stop polling. Any thread may call it, and one that waits for a reading then goes on."""

        async def stop() -> None:
            was_polling, self._closed = self._started and not self._closed, True
            if was_polling:
                await self._target.__aexit__(None, None, None)

        with suppress(PortLost):
            self._background.run(stop)

    async def _enter(self) -> None:
        if self._closed:
            raise RuntimeError("a poll stream is entered once; call poll() again for another")
        await self._start()

    async def _start(self) -> bool:
        if not self._started and not self._closed:
            self._started = True
            await self._target.__aenter__()
        return self._started


class _Closable(Twin[T]):
    def close(self) -> None:
        """Withdraw unsent work, wait for what is in flight and for owed checksums, and release
        the ports. Calls that wait, and later ones, raise `PortLost`. Closing twice does no harm."""
        if self._target is not self._background.target:
            raise ConfigError("this bus belongs to a plant, and is closed by closing that")
        self._background.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Bus(_Closable[bus.Bus]):
    """`rtubus.Bus`, without `await`. Any number of threads may use it at once."""

    def __init__(self, background: Background[Any], target: bus.Bus) -> None:
        super().__init__(background, target)
        self.name, self.port = target.name, target.port

    read = waits(bus.Bus.read)
    write = waits(bus.Bus.write)
    request = waits(bus.Bus.request)
    device = makes(bus.Bus.device, Device)
    statistics = calls(bus.Bus.statistics)

    def poll(
        self,
        devices: Iterable[Device] | Device,
        points: Iterable[str] | None = None,
        *,
        every: float = 1.0,
        priority: Priority = Priority.NORMAL,
        follow: Iterable[str] = (),
    ) -> PollStream:
        """See `rtubus.Bus.poll`. Enter the result with `with`, or just iterate over it."""
        several = isinstance(devices, Iterable) and not isinstance(devices, str)
        targets = [target_of(each) for each in devices] if several else target_of(devices)  # type: ignore[union-attr]
        poll = partial(
            self._target.poll, targets, points, every=every, priority=priority, follow=follow
        )
        return PollStream(self._background, self._background.call(poll))


class RunningPlant(_Closable[opening.RunningPlant]):
    """`rtubus.RunningPlant`, without `await`. Any number of threads may use it at once."""

    def __init__(self, background: Background[Any], target: opening.RunningPlant) -> None:
        super().__init__(background, target)
        self.buses: Mapping[str, Bus] = Twins(lambda: target.buses, partial(Bus, background))
        self.devices: Mapping[str, Device] = Twins(
            lambda: target.devices, partial(Device, background)
        )

    @property
    def plant(self) -> Plant:
        """What the plant file describes."""
        return self._target.plant

    @property
    def path(self) -> Path | None:
        """The plant file that was read last, if any was."""
        return self._target.path

    bus_of = makes(opening.RunningPlant.bus_of, Bus)
    poll = makes(opening.RunningPlant.poll, PollStream)
    statistics = calls(opening.RunningPlant.statistics)
    reload = waits(opening.RunningPlant.reload)
