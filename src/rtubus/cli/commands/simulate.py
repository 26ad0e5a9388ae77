"""`rtubus simulate`."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import anyio
import click

from rtubus.cli.output import DURATION, counted, notice, print_text
from rtubus.cli.runtime import quiet_option, run, until_stopped
from rtubus.cli.simulation import (
    Simulation,
    is_modbus_tcp,
    line_counts,
    simulated,
    simulated_gateway,
    simulated_line,
)
from rtubus.errors import ConfigError
from rtubus.plant import PlantBus, load_plant
from rtubus.plant.saving import plant_text
from rtubus.sim import Adapter, Device, Faults, Gateway, GatewayFaults, Line

HEADING = "# Written by `rtubus simulate`. Its ports last only as long as that runs.\n"
GATEWAY_SEEDS = 1_000_000
"""Keeps a gateway's faults from falling on the same requests as its line's."""
CODES = {"0x0B": 0x0B, "0x04": 0x04, "none": None}


def _listing(title: str, kinds: Mapping[str, str]) -> str:
    return f"\b\n{title}:\n" + "\n".join(f"  {kind:15} {text}" for kind, text in kinds.items())


EPILOG = "\n\n".join(
    (
        _listing("The faults", Faults.KINDS),
        _listing("The quirks", Device.QUIRKS),
        _listing("A gateway's faults", GatewayFaults.KINDS),
    )
)


@click.command(epilog=EPILOG)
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
@click.option(
    "--quirk",
    type=click.Choice(list(Device.QUIRKS)),
    metavar="NAME",
    help="Put every device off the standard in this way.",
)
@click.option(
    "--fifo", type=click.IntRange(1), metavar="BYTES", help="Hold bytes back as a UART does."
)
@click.option("--latency-timer", type=DURATION, help="Hold bytes back as a USB adapter does.")
@click.option("--transmit-delay", type=DURATION, help="Delay each request by up to this long.")
@click.option("--idle-close", type=DURATION, help="Close a TCP connection unused for this long.")
@click.option(
    "--gateway",
    is_flag=True,
    help="Serve Modbus TCP, as tcp:// buses always are. The options below imply it.",
)
@click.option(
    "--gateway-timeout", type=DURATION, help="How long it waits for a unit.  [default: 500ms]"
)
@click.option(
    "--gateway-queue",
    type=click.IntRange(0),
    metavar="N",
    help="How many requests may wait; the next gets 0x06.  [default: 16]",
)
@click.option("--gateway-strict", is_flag=True, help="Answer 0x0A for units that PLANT lacks.")
@click.option(
    "--gateway-on-silence",
    type=click.Choice(list(CODES), case_sensitive=False),
    help="Its answer for a silent unit.  [default: 0x0B]",
)
@click.option(
    "--gateway-on-damage",
    type=click.Choice(list(CODES), case_sensitive=False),
    help="Its answer for a bad CRC.  [default: 0x0B]",
)
@click.option("--gateway-faults", metavar="RATES", help="Such as split=10%,late=1%.")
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
    quirk: str | None,
    fifo: int | None,
    latency_timer: float | None,
    transmit_delay: float | None,
    idle_close: float | None,
    gateway: bool,
    **gateway_options: Any,
) -> None:
    """Play the devices of the plant file PLANT for any Modbus master.

    Prints a line for each bus: its name, a tab, and the port to open. The ports that PLANT names
    are never touched. At the end it tells how well the master kept the line's silences.
    """
    plant, seeds = load_plant(path), itertools.count(seed)
    adapter = Adapter(
        fifo=fifo or 0, latency_timer=latency_timer or 0, transmit_delay=transmit_delay or 0
    )
    given: dict[str, Any] = {
        name.removeprefix("gateway_"): CODES[value] if "_on_" in name else value
        for name, value in gateway_options.items()
        if value is not None and value is not False
    }
    gateway = gateway or bool(given)
    gateway_faults = given.pop("faults", "")

    def line_of(bus: PlantBus) -> Line | Gateway:
        own_seed = next(seeds)
        chosen = Faults.parse(faults, seed=own_seed)
        line = simulated_line(bus, latency=latency, faults=chosen, echo=echo, adapter=adapter)
        for device in line.devices:
            device.quirk = quirk
        end: Line | Gateway = line
        if gateway or is_modbus_tcp(bus):
            if echo:
                raise ConfigError("a gateway does not echo; leave out --echo")
            line.echo = False
            its_own = GatewayFaults.parse(gateway_faults, seed=own_seed + GATEWAY_SEEDS)
            end = simulated_gateway(bus, line, faults=its_own, **given)
        elif idle_close and not (tcp or tcp_port):
            raise ConfigError("--idle-close needs a TCP port; add --tcp or --gateway")
        end.idle_close = idle_close or None
        return end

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
