"""Whether an urgent write waits for anything but the exchange in flight."""

import random
import statistics
import time
from collections.abc import Iterator

import anyio

import rtubus
from benchmarks.roster import POLL, POLL_TRIO
from benchmarks.run import Run
from benchmarks.tables import Column, Table
from benchmarks.trial import violations
from benchmarks.workload import SIXTEEN, Workload

TRIES = 100
REMOTE_SETPOINT = 16


def urgent(run: Run) -> Iterator[Table]:
    """Urgent writes at random moments on a full line."""
    table = Table(
        "urgent",
        f"{TRIES} urgent writes on a full line",
        [
            Column("first", "Went before any poll", ".0f"),
            Column("median", "Median wait, ms"),
            Column("longest", "Longest wait, ms"),
        ],
        "The wait is from the call to the start of its frame; one poll takes 18.5 ms. A poll that "
        "left just before the call, and reached the simulator just after, counts against rtubus.",
    )
    workload = Workload()
    for name in run.turns((POLL,) if run.quick else (POLL, POLL_TRIO)):
        with run.rig.serve(workload.line) as line, run.rig.awake():
            backend = "trio" if name == POLL_TRIO else "asyncio"
            calls = anyio.run(_write_while_polling, line.port, workload, backend=backend)
            requests, counts = line.requests(), violations([], [line.statistics()])
        polls = [request.time for request in requests if not request.values]
        writes = {request.values[0]: request.time for request in requests if request.values}
        spans = [(called, writes[value]) for value, called in enumerate(calls)]
        first = sum(not any(called < poll < sent for poll in polls) for called, sent in spans)
        waits = [1e3 * (sent - called) for called, sent in spans]
        table.add(name, first=first, median=statistics.median(waits), longest=max(waits), **counts)
    yield table


async def _write_while_polling(port: str, workload: Workload) -> list[float]:
    calls = []
    async with rtubus.open_bus(port, workload.baud) as bus, anyio.create_task_group() as group:
        devices = [bus.device(unit, "km5") for unit in range(1, workload.units + 1)]

        async def poll() -> None:
            async with bus.poll(devices, SIXTEEN, every=0) as stream:
                while await stream.batch():
                    pass

        group.start_soon(poll)
        for value in range(TRIES):
            await anyio.sleep(random.uniform(0.005, 0.045))
            unit = random.choice(devices).unit
            calls.append(time.monotonic())
            await bus.write(unit, REMOTE_SETPOINT, value, priority=rtubus.Priority.URGENT)
        group.cancel_scope.cancel()
    return calls
