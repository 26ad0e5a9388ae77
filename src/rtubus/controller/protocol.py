"""All that this package needs of a device. `rtubus.Device` has it."""

from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from rtubus.profiles import Profile, Reading


class Controller(Protocol):
    """Each member means what it does in `rtubus.Device`."""

    @property
    def name(self) -> str: ...

    @property
    def unit(self) -> int: ...

    @property
    def profile(self) -> Profile: ...

    async def read(self, point: str) -> Reading: ...

    async def read_many(self, points: Iterable[str]) -> dict[str, Reading]: ...

    async def write(
        self, point: str, value: object, *, force: bool = False, verify: bool = False
    ) -> object: ...

    def batch(self) -> AbstractAsyncContextManager[None]: ...
