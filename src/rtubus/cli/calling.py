"""Making one call on the device that a command names."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from rtubus.bus.device import Device
from rtubus.cli.running import run
from rtubus.cli.target import Target

T = TypeVar("T")


def on_device(target: Target, call: Callable[[Device], Awaitable[T]]) -> T:
    """Open the target's bus, await `call` with its device, and close the bus again."""

    async def main() -> T:
        async with target.open() as (_, device):
            return await call(device)

    return run(main)
