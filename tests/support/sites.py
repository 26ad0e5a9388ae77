"""A small site, and a service that runs it in a thread of this process."""

import json
from contextlib import ExitStack, asynccontextmanager, contextmanager
from types import SimpleNamespace

from anyio.from_thread import start_blocking_portal

from rtubus import open_plant
from rtubus.serve.opening import open_service
from rtubus.serve.settings import ControlSettings, ServiceSettings
from rtubus.sim import Gateway, Host, Line
from tests.support.cli import invoke
from tests.support.controllers import Watched
from tests.support.plants import bus, device, save

PATIENT = "timeout = 2\nallowance = 0.1"
"""So that a busy machine loses no reply."""
PACE = 921600
"""The simulated lines' own rate. A pty does not hold them to the plant's, so replies come soon."""


@contextmanager
def small_site(folder):
    """oven1 and oven2 on the bus `ovens`, with an undeclared unit 9, and room1 and room2 on `cold`.

    The first is on a pty, and the second behind a Modbus TCP gateway.
    Gives the `plant` file, and by name the `sims`, `lines` and `ports`.
    """
    units = {"oven1": 1, "oven2": 2, "spare": 9, "room1": 1, "room2": 2}
    sims = {
        name: Watched(unit, "x34" if "room" in name else "km5", latency=0.0005, process=False)
        for name, unit in units.items()
    }
    lines = {
        "ovens": Line([sims["oven1"], sims["oven2"], sims["spare"]], baud=PACE),
        "cold": Line([sims["room1"], sims["room2"]], baud=PACE),
    }
    with Host() as host:
        ports = {
            "ovens": host.pty(lines["ovens"]).name,
            "cold": host.tcp(Gateway(lines["cold"], timeout=2)).name,
        }
        rooms = device("1-2", profile="x34", name="room{unit}")
        plant = save(
            folder,
            bus(device("1-2", ("pv", 3600)), name="ovens", port=ports["ovens"], more=PATIENT),
            bus(rooms, name="cold", port=ports["cold"], baud=9600, more=PATIENT),
        )
        yield SimpleNamespace(plant=plant, sims=sims, lines=lines, ports=ports, host=host)


@contextmanager
def served(plant, *, allow_writes=True, group=None, backend="asyncio"):
    """Serve the plant file to commands alone. Gives a function that takes its statistics."""
    control = ControlSettings(plant_file=str(plant), group=group)

    @asynccontextmanager
    async def service():
        async with (
            open_plant(plant, wait_for_port=True) as running,
            open_service(running, ServiceSettings(control=control, allow_writes=allow_writes)),
        ):
            yield running

    with ExitStack() as stack:
        portal = stack.enter_context(start_blocking_portal(backend))
        running = stack.enter_context(portal.wrap_async_context_manager(service()))
        yield lambda: portal.call(running.statistics)


def rows(*arguments, **options):
    """Run a command, and give what it prints as JSON lines."""
    result = invoke(*arguments, "--format", "jsonl", **options)
    return [json.loads(line) for line in result.stdout.splitlines()]
