"""Whether what rtubus says of a line is so: its forecast of the load, and its latencies."""

from collections.abc import Iterator

import anyio

from benchmarks.rig import RemoteLine
from benchmarks.run import Run
from benchmarks.tables import Column, Table
from benchmarks.trial import violations
from rtubus import BusStatistics
from rtubus.cli.simulation import simulated_line
from rtubus.plant import Plant, PlantBus, PlantDevice, PlantPoll, open_plant
from rtubus.plant.forecast import forecast as forecast_bus
from rtubus.profiles import load_profile

CYCLE = 2.0
FAMILIES = ("km5", "k", "km1e", "kx6")
LATENCIES = (0.003, 0.005, 0.012, 0.030)
PERCENTILES = ("p50", "p95", "p99")


def forecast(run: Run) -> Iterator[Table]:
    """`rtubus plan` against the measured load, and latencies against the simulator's settings."""
    loads = Table(
        "forecast",
        "The forecast against the measured load",
        [
            Column("forecast", "Forecast, % of the line"),
            Column("measured", "Measured"),
            Column("error", "Forecast's error, % of the measured", "+.2f"),
        ],
        "Four families of controller with latencies of 3 to 30 ms; two points each second, and "
        f"the live points and a parameter every {CYCLE:g} s. The load is that of "
        "`bus.statistics()`, over one cycle.",
        label="Plant",
    )
    latencies = Table(
        "latency",
        "Measured latency less the simulator's, in ms",
        [*(Column(name, name, "+.3f") for name in PERCENTILES), Column("count", "Replies", ".0f")],
        "One unit for each setting, polled without a pause. The simulator's own lateness in "
        "hearing a request and in starting a reply is part of the difference.",
        label="Set to",
    )
    for units in (24,) if run.quick else (8, 24):
        bus = _bus(units, periodic=True)
        with run.rig.serve(_line, units) as line, run.rig.awake():
            first, last = anyio.run(_poll, bus, line, CYCLE, CYCLE)
            counts = violations([], [line.statistics()])
        busy = last.load * last.elapsed - first.load * first.elapsed
        measured, expected = 100 * busy / CYCLE, 100 * forecast_bus(bus).load
        error = 100 * (expected / measured - 1)
        loads.add(f"{units} units", forecast=expected, measured=measured, error=error, **counts)

    bus = _bus(len(LATENCIES), periodic=False)
    with run.rig.serve(_line, len(LATENCIES)) as line, run.rig.awake():
        _, last = anyio.run(_poll, bus, line, 0, 10 * run.seconds)
    for device in bus.devices:
        reads = last.units[device.unit].reads
        errors = {name: 1e3 * (getattr(reads, name) - device.latency) for name in PERCENTILES}
        latencies.add(f"{1e3 * device.latency:g} ms", count=reads.count, **errors)
    yield loads
    yield latencies


def _line(units: int):
    return simulated_line(_bus(units, periodic=False))


def _bus(units: int, *, periodic: bool) -> PlantBus:
    devices = []
    for index in range(units):
        profile = load_profile(FAMILIES[index % len(FAMILIES)])
        polls = [PlantPoll(points=("pv", "power"), every=1.0 if periodic else 0.0)]
        if periodic:
            polls.append(PlantPoll(points=(*profile.default_poll, "SPHL"), every=CYCLE))
        devices.append(
            PlantDevice(
                name=f"unit{index + 1}",
                unit=index + 1,
                profile=profile,
                polls=tuple(polls),
                latency=LATENCIES[index % len(LATENCIES)],
            )
        )
    return PlantBus(name="line", port="", baud=38400, devices=tuple(devices))


async def _poll(
    bus: PlantBus, line: RemoteLine, warm_up: float, seconds: float
) -> list[BusStatistics]:
    """Snapshots after the warm-up and at the end, each just before a cycle begins."""
    snapshots = []
    async with (
        open_plant(Plant(buses=(bus,)), ports={bus.name: line.port}) as plant,
        plant.poll() as stream,
    ):
        began = anyio.current_time() - 0.01
        for until in (began + warm_up, began + warm_up + seconds):
            with anyio.CancelScope(deadline=until):
                while await stream.batch():
                    pass
            snapshots.append(plant.statistics()[bus.name])
    return snapshots
