"""Where a poll's readings go: a live table on a terminal, or a line for each."""

import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from datetime import datetime
from typing import Protocol

import anyio
from rich.live import Live

from rtubus.cli.board import Board
from rtubus.cli.output import Outlet, console, csv_text, printable
from rtubus.cli.readings import COLUMNS, JsonLines, reading_rows
from rtubus.cli.runtime import signalled, until_stopped
from rtubus.plant import Plant, RunningPlant
from rtubus.profiles import Quality, Reading
from rtubus.tasks import in_thread, plain_task_group
from rtubus.wire.trace import is_tracing

REFRESH = 0.5
DEVICES_PER_SECOND = 250
"""Statistics are taken on the event loop, so a large plant is drawn less often."""
LAST_WORDS = 1.0
"""After a signal, how long a reader has to take the lines that wait."""


class View(Protocol):
    complete: bool
    """Once the view has closed: whether all that it was given came out."""

    def put(self, readings: Sequence[Reading]) -> None: ...

    async def flush(self) -> None: ...


def open_view(plant: RunningPlant, form: str) -> AbstractAsyncContextManager[View]:
    terminal = console()
    interactive = sys.stdout.isatty() and terminal.is_interactive
    if form == "table" and interactive and not (is_tracing() and sys.stderr.isatty()):
        return _Table(plant).open()
    return _Lines(plant.plant, form).open()


class _Lines:
    complete = False

    def __init__(self, plant: Plant, form: str) -> None:
        self._form, self._outlet, self._json = form, Outlet(), JsonLines()
        self._device_width = max(len(device.name) for device in plant.devices)
        polls = [poll for device in plant.devices for poll in device.polls]
        self._point_width = max(len(point) for poll in polls for point in poll.points)

    @asynccontextmanager
    async def open(self) -> AsyncIterator[View]:
        if self._form == "csv":
            self._outlet.put(csv_text([COLUMNS]))
        yield self
        with until_stopped(LAST_WORDS if signalled() else None):
            await self.flush()
            self.complete = True

    def put(self, readings: Sequence[Reading]) -> None:
        if self._form == "jsonl":
            self._outlet.put(self._json.text(readings))
        elif self._form == "csv":
            self._outlet.put(csv_text(reading_rows(readings, "csv")))
        else:
            self._outlet.put("".join(map(self._plain, readings)))

    async def flush(self) -> None:
        await self._outlet.flush()

    def _plain(self, reading: Reading) -> str:
        clock = datetime.fromtimestamp(reading.time).time().isoformat("milliseconds")
        good = reading.quality is Quality.GOOD
        return (
            f"{clock}  {reading.device:{self._device_width}}  {reading.point:{self._point_width}}  "
            f"{printable(reading.value) if good else f'({reading.quality})'}\n"
        )


class _Table:
    complete = True

    def __init__(self, plant: RunningPlant) -> None:
        self._plant, self._board = plant, Board(plant.plant)
        self._live = Live(
            console=console(), auto_refresh=False, redirect_stderr=sys.stderr.isatty()
        )

    @asynccontextmanager
    async def open(self) -> AsyncIterator[View]:
        with self._live:
            async with plain_task_group() as group:
                group.start_soon(self._keep_drawing)
                yield self
                group.cancel_scope.cancel()

    def put(self, readings: Sequence[Reading]) -> None:
        self._board.update(readings)

    async def flush(self) -> None:
        """The table is drawn on a clock of its own."""

    async def _keep_drawing(self) -> None:
        pause = REFRESH
        while True:
            await anyio.sleep(pause)
            pause = max(REFRESH, len(self._plant.devices) / DEVICES_PER_SECOND)
            width, height = self._live.console.size
            self._live.update(self._board.render(self._plant.statistics(), width, height - 1))
            await in_thread(self._live.refresh)
