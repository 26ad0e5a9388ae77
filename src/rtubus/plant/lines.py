"""The open buses of a plant. Each has a task of its own, so that no slow port delays another."""

import inspect
import os
from collections.abc import Iterable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, fields
from typing import Any, Self

import anyio
from anyio.abc import TaskGroup

from rtubus.bus.bus import Bus, units_of
from rtubus.bus.opening import open_bus
from rtubus.bus.tuning import Tuning
from rtubus.errors import ConfigError, PortLost
from rtubus.plant.model import PlantBus
from rtubus.wire.ports import socket_address
from rtubus.wire.virtual import VirtualLine

Port = str | os.PathLike[str] | VirtualLine

_DEFAULTS = {key: each.default for key, each in inspect.signature(open_bus).parameters.items()}


def port_identity(port: Port) -> object:
    """Equal for two names of one port."""
    if not isinstance(port, str | os.PathLike):
        return port
    return socket_address(os.fspath(port)) or os.path.realpath(port)


@dataclass(frozen=True)
class Opening:
    """How a bus is opened. An open bus serves for any opening that is equal to its own, since it
    can take another `tuning`."""

    name: str
    port: Port
    options: Mapping[str, Any]
    tuning: Tuning = field(compare=False)
    wait_for_port: bool = field(compare=False)

    @classmethod
    def of(cls, bus: PlantBus, port: Port, wait_for_port: bool) -> Self:
        options = {key: value for key, value in bus.options.items() if value != _DEFAULTS.get(key)}
        options |= {"baud": bus.baud, "parity": bus.parity, "stop_bits": bus.stop_bits}
        wait_for_port |= options.pop("wait_for_port", False)
        tuning = {key.name: options.pop(key.name, _DEFAULTS[key.name]) for key in fields(Tuning)}
        if not isinstance(port, str | os.PathLike):
            options.pop("driver", None)
        return cls(bus.name, port, options, Tuning(**tuning), wait_for_port)


class Line:
    """Holds one bus open."""

    bus: Bus

    def __init__(self, opening: Opening) -> None:
        self.opening = opening
        self.error: PortLost | ConfigError | None = PortLost(f"{opening.name} is closed")
        self.settled, self.closed = anyio.Event(), anyio.Event()
        # Shielded, so that a cancelled block can still use the bus as it cleans up.
        self.life = anyio.CancelScope(shield=True)

    def retune(self, opening: Opening) -> None:
        """Go on as if opened by `opening`, which is equal to its own."""
        self.opening = opening
        units_of(self.bus).retune(opening.tuning)

    async def hold(self) -> None:
        how = self.opening
        options = {"wait_for_port": how.wait_for_port, **vars(how.tuning), **how.options}
        name = None if how.name == how.port else how.name
        try:
            with self.life:
                async with AsyncExitStack() as stack:
                    try:
                        self.bus = await stack.enter_async_context(
                            open_bus(how.port, name=name, **options)
                        )
                        self.error = None
                    except (PortLost, ConfigError) as error:
                        self.error = error
                    self.settled.set()
                    await anyio.sleep_forever()
        finally:
            self.settled.set()
            self.closed.set()


class Lines:
    """Opens and closes lines side by side, with their tasks in `group`."""

    def __init__(self, group: TaskGroup) -> None:
        self._group = group
        self._held: set[Line] = set()
        self.ended = False

    def check_open(self) -> None:
        if self.ended:
            raise PortLost("the plant is closed")

    async def open(self, openings: Iterable[Opening]) -> dict[str, Line]:
        """Open all of them, or else none. One error names every port that cannot be opened."""
        self.check_open()
        lines = {opening.name: Line(opening) for opening in openings}
        try:
            for line in lines.values():
                self._held.add(line)
                self._group.start_soon(line.hold)
            for line in lines.values():
                await line.settled.wait()
            self.check_open()
            if errors := [line.error for line in lines.values() if line.error]:
                kind = PortLost if all(isinstance(e, PortLost) for e in errors) else ConfigError
                raise kind("\n".join(map(str, errors)))
        except BaseException:
            await self.close(list(lines.values()))
            raise
        return lines

    async def close(self, lines: list[Line]) -> None:
        """Returns once their ports are free."""
        for line in lines:
            line.life.cancel()
        with anyio.CancelScope(shield=True):
            for line in lines:
                await line.closed.wait()
        self._held.difference_update(lines)

    def end(self) -> None:
        """Have every line close. `group` waits for that."""
        self.ended = True
        for line in self._held:
            line.life.cancel()
