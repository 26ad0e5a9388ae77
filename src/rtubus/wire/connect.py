"""Choosing a driver for a port, and opening the port with it again and again."""

import sniffio

from rtubus.errors import ConfigError, PortLost
from rtubus.wire import native, virtual
from rtubus.wire.driver import Driver, Link
from rtubus.wire.ports import open_port
from rtubus.wire.terminal import Rs485

DRIVERS = ("native", "asyncio")


class Connector:
    """`now` is the clock of every driver that `connect` returns."""

    def __init__(
        self, port: str | virtual.VirtualLine, link: Link, driver: str | None, rs485: Rs485 | None
    ) -> None:
        self._port, self._link, self._rs485 = port, link, rs485
        if not isinstance(port, str):
            if driver not in (None, "virtual"):
                raise ConfigError(f"a simulated line runs on the virtual driver, not {driver!r}")
            self.driver, self.now = "virtual", virtual.now
            return
        self.driver = driver or ("native" if native.AVAILABLE else "asyncio")
        if self.driver not in DRIVERS:
            raise ConfigError(f"the driver must be native or asyncio, not {driver!r}")
        if self.driver == "native":
            if not native.AVAILABLE:
                raise ConfigError('the native driver needs POSIX; use driver="asyncio"')
            self.now = native.now
        elif sniffio.current_async_library() == "asyncio":
            from rtubus.wire import aio

            self.now = aio.now
        else:
            raise ConfigError(
                "the asyncio driver (pyserial-asyncio) cannot run under trio; use the native driver"
            )

    async def connect(self) -> Driver:
        """Open the port by its name, which may lead somewhere new. Raises `PortLost`."""
        if not isinstance(self._port, str):
            return virtual.VirtualDriver(self._port, self._link)
        try:
            return await self._attach(self._port)
        except (OSError, RuntimeError) as error:  # out of descriptors, memory or threads
            raise PortLost(f"cannot open {self._port}: {error}") from error

    async def _attach(self, name: str) -> Driver:
        port = await open_port(name, self._link.timing, rs485=self._rs485)
        try:
            if self.driver == "native":
                return native.NativeDriver(port, self._link)
            from rtubus.wire.aio import AsyncioDriver

            driver = AsyncioDriver(port, self._link)
            await driver.attach()
            return driver
        except BaseException:
            port.close()
            raise
