"""A plant played by the simulator. The ports that the plant names are never touched."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from rtubus.cli.output import counted, span
from rtubus.plant import Plant, PlantBus
from rtubus.schedule.unit import ASSUMED_LATENCY
from rtubus.sim import Controller, Faults, Host, Line, Port


@dataclass(frozen=True)
class Simulation:
    """`plant` points at the simulated ports. `ports` goes by the buses' names."""

    plant: Plant
    ports: Mapping[str, Port]
    host: Host


def simulated_line(
    bus: PlantBus, *, latency: float | None = None, faults: Faults | None = None, echo: bool = False
) -> Line:
    """The bus's devices on a line. `latency` overrides their own."""
    controllers = []
    for device in bus.devices:
        own = ASSUMED_LATENCY if device.latency is None else device.latency
        controller = Controller(
            device.unit, device.profile, latency=own if latency is None else latency
        )
        controller.silence = device.options.get("silence", 0.0)
        controller.switch_pause = device.options.get("unit_change_pause", 0.0)
        controllers.append(controller)
    return Line(
        controllers,
        baud=bus.baud,
        parity=bus.parity,
        stop_bits=bus.stop_bits,
        faults=faults,
        echo=echo or bool(bus.options.get("echo")),
    )


@contextmanager
def simulated(
    plant: Plant, *, tcp: int | None = None, line_of: Callable[[PlantBus], Line] = simulated_line
) -> Iterator[Simulation]:
    """Serve each bus from a thread of this process, on a pty or on loopback TCP.

    `tcp` is the first bus's port number, and the others follow it; 0 takes any that are free.
    """
    buses, ports = [], {}
    with Host() as host:
        for index, bus in enumerate(plant.buses):
            if tcp is None and bus.parity != "N":
                # A pty has no parity. A second stop bit takes its time on the wire.
                bus = replace(bus, parity="N", stop_bits=2)
            line = line_of(bus)
            port = host.pty(line) if tcp is None else host.tcp(line, port=tcp and tcp + index)
            options = {key: value for key, value in bus.options.items() if key != "rs485"}
            if "echo" in options:
                options["echo"] = line.echo
            buses.append(replace(bus, port=port.name, options=options))
            ports[bus.name] = port
        yield Simulation(Plant(buses=tuple(buses)), ports, host)


def line_counts(port: Port) -> str:
    """What the devices' end of a line has seen of its master."""
    seen = port.statistics()
    text = (
        f"{counted(seen.requests, 'request')}: {seen.early} early, {seen.collisions} collided, "
        f"{seen.unrested} too soon after damage, {seen.bad_requests} malformed"
    )
    if seen.excused:
        text += f", {seen.excused} not judged while the simulator ran late"
    if seen.least_gap is not None:
        text += f"; least gap {span(seen.least_gap)} (t3.5 is {span(port.line.timing.t35)})"
    if faults := dict(port.line.faults.injected):
        text += "; faults: " + ", ".join(f"{kind} {faults[kind]}" for kind in sorted(faults))
    return text
