"""The blocking twins of a device and of what it offers."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rtubus.blocking.background import Background
from rtubus.blocking.twin import Twin, waits
from rtubus.bus import device
from rtubus.controller import clock, events, haccp, programs, timer
from rtubus.errors import PortLost


class Programs(Twin[programs.Programs]):
    """`device.programs`."""

    state = waits(programs.Programs.state)
    read = waits(programs.Programs.read)
    write = waits(programs.Programs.write)
    run = waits(programs.Programs.run)
    hold = waits(programs.Programs.hold)
    reset = waits(programs.Programs.reset)


class Timer(Twin[timer.Timer]):
    """`device.timer`."""

    read = waits(timer.Timer.read)
    write = waits(timer.Timer.write)
    run = waits(timer.Timer.run)
    hold = waits(timer.Timer.hold)
    reset = waits(timer.Timer.reset)


class Clock(Twin[clock.Clock]):
    """`device.clock`."""

    read = waits(clock.Clock.read)
    set = waits(clock.Clock.set)


class Events(Twin[events.Events]):
    """`device.events`."""

    read = waits(events.Events.read)
    write = waits(events.Events.write)
    disable = waits(events.Events.disable)


class Haccp(Twin[haccp.Haccp]):
    """`device.haccp`."""

    read = waits(haccp.Haccp.read)


class Device(Twin[device.Device]):
    """`rtubus.Device`, without `await`. Any number of threads may use one at once."""

    def __init__(self, background: Background[Any], target: device.Device) -> None:
        super().__init__(background, target)
        self.name, self.unit, self.profile = target.name, target.unit, target.profile
        self.programs = Programs(background, target.programs)
        self.timer = Timer(background, target.timer)
        self.clock = Clock(background, target.clock)
        self.events = Events(background, target.events)
        self.haccp = Haccp(background, target.haccp)

    @property
    def state(self) -> str:
        """As in the statistics: "online", "offline", or "unknown" until it has been asked."""
        return self._target.state

    read = waits(device.Device.read)
    read_many = waits(device.Device.read_many)
    write = waits(device.Device.write)
    write_many = waits(device.Device.write_many)
    identify = waits(device.Device.identify)
    backup = waits(device.Device.backup)
    diff = waits(device.Device.diff)
    restore = waits(device.Device.restore)

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Within the `with` block, a device that needs a checksum after its parameters (the X34)
        gets none. It gets one at the end, even if the block fails or is interrupted."""
        batch, run = self._target.batch(), self._background.run
        run(batch.__aenter__)
        try:
            yield
        except BaseException as error:
            failure = type(error), error, error.__traceback__
            with suppress(PortLost):  # closing has written the checksum
                run(lambda: batch.__aexit__(*failure))
            raise
        run(lambda: batch.__aexit__(None, None, None))
