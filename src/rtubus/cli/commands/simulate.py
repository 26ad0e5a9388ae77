"""`rtubus simulate`."""

import itertools
from pathlib import Path

import anyio
import click

from rtubus.cli.output import DURATION, counted, notice, print_text
from rtubus.cli.runtime import quiet_option, run, until_stopped
from rtubus.cli.simulation import Simulation, line_counts, simulated, simulated_line
from rtubus.errors import ConfigError
from rtubus.plant import PlantBus, load_plant
from rtubus.plant.saving import plant_text
from rtubus.sim import Faults, Line

HEADING = "# Written by `rtubus simulate`. Its ports last only as long as that runs.\n"
FAULTS = "\b\nThe faults:\n" + "\n".join(f"  {k:14} {text}" for k, text in Faults.KINDS.items())


@click.command(epilog=FAULTS)
@click.argument("path", metavar="PLANT")
@click.option("--for", "seconds", type=DURATION, help="Stop after this long, such as 10s.")
@click.option(
    "--save-plant",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write a copy of PLANT that points at the simulated ports.",
)
@click.option("--tcp", is_flag=True, help="Serve RTU over TCP on 127.0.0.1, and not ptys.")
@click.option(
    "--tcp-port",
    type=click.IntRange(1, 65535),
    metavar="N",
    help="The same, with the first bus on port N and the others after it.",
)
@click.option(
    "--latency", type=DURATION, help="Every device's latency.  [default: its own, or 5ms]"
)
@click.option("--faults", default="", metavar="RATES", help="Such as flip=1%,late=0.5%.")
@click.option("--seed", default=0, help="The same seed and requests give the same faults.")
@click.option("--echo", is_flag=True, help="Hand the master its own bytes back.")
@quiet_option
def simulate(
    path: str,
    seconds: float | None,
    save_plant: Path | None,
    tcp: bool,
    tcp_port: int | None,
    latency: float | None,
    faults: str,
    seed: int,
    echo: bool,
) -> None:
    """Play the devices of the plant file PLANT for any Modbus master.

    Prints a line for each bus: its name, a tab, and the port to open. The ports that PLANT names
    are never touched. At the end it tells how well the master kept the line's silences.
    """
    plant, seeds = load_plant(path), itertools.count(seed)

    def line_of(bus: PlantBus) -> Line:
        chosen = Faults.parse(faults, seed=next(seeds))
        return simulated_line(bus, latency=latency, faults=chosen, echo=echo)

    with simulated(plant, tcp=tcp_port or (0 if tcp else None), line_of=line_of) as simulation:
        if save_plant is not None:
            _save(save_plant, HEADING + plant_text(simulation.plant))
        run(_serve, simulation, seconds)


async def _serve(simulation: Simulation, seconds: float | None) -> None:
    with until_stopped(seconds):
        print_text("".join(f"{name}\t{port.name}\n" for name, port in simulation.ports.items()))
        for bus in simulation.plant.buses:
            timing = simulation.ports[bus.name].line.timing
            notice(f"{bus.name}: {counted(len(bus.devices), 'device')} at {timing}")
        await anyio.sleep_forever()
    for name, port in simulation.ports.items():
        notice(f"{name}: {line_counts(port)}")


def _save(path: Path, text: str) -> None:
    try:
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(HEADING)) not in (b"", HEADING.encode()):
                    raise ConfigError(f"{path} exists and is not an earlier copy; name a new file")
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"{path}: cannot write the copy: {error.strerror}") from None
