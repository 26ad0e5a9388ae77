"""A plant played by the simulator. The ports that the plant names are never touched."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from rtubus.cli.output import counted, span
from rtubus.plant import Plant, PlantBus
from rtubus.schedule.unit import ASSUMED_LATENCY
from rtubus.sim import Controller, Faults, Gateway, Host, Line, Port
from rtubus.wire.ports import framing_of

SERIAL_ONLY = "rs485"
"""How the options begin that only a real serial port takes."""


@dataclass(frozen=True)
class Simulation:
    """`plant` points at the simulated ports. `ports` goes by the buses' names."""

    plant: Plant
    ports: Mapping[str, Port]
    host: Host


def is_modbus_tcp(bus: PlantBus) -> bool:
    return framing_of(bus.port) == "tcp"


def simulated_line(
    bus: PlantBus,
    *,
    latency: float | None = None,
    faults: Faults | None = None,
    echo: bool = False,
    **options: Any,
) -> Line:
    """The bus's devices on a line. `latency` overrides their own, and `options` are the line's."""
    routes = _routes(bus)
    controllers = []
    for device in bus.devices:
        own = ASSUMED_LATENCY if device.latency is None else device.latency
        controller = Controller(
            routes[device.unit], device.profile, latency=own if latency is None else latency
        )
        controller.silence = device.options.get("silence", 0.0)
        controller.switch_pause = device.options.get("unit_change_pause", 0.0)
        controller.pause = device.options.get("pause", controller.pause)
        after_write = device.options.get("pause_after_write", controller.deaf_after_write)
        controller.deaf_after_write = after_write
        controllers.append(controller)
    return Line(
        controllers,
        baud=bus.baud,
        parity=bus.parity,
        stop_bits=bus.stop_bits,
        faults=faults,
        echo=echo or bool(bus.options.get("echo")),
        **options,
    )


def simulated_gateway(
    bus: PlantBus, line: Line, *, strict: bool = False, **options: Any
) -> Gateway:
    """A gateway in front of the bus's `line`. If `strict`, it routes only the bus's units."""
    others = {} if strict else {unit: unit for unit in range(256)}
    listed = _routes(bus)
    if 0 in listed:
        others.pop(listed[0], None)
    return Gateway(line, routes=others | listed, **options)


def _routes(bus: PlantBus) -> dict[int, int]:
    """Each device's unit on the line. Modbus TCP has a unit 0, which there needs another number."""
    units = {device.unit for device in bus.devices}
    spare = max(set(range(256)) - units, default=0)
    return {unit: unit or spare for unit in units}


@contextmanager
def simulated(
    plant: Plant,
    *,
    tcp: int | None = None,
    line_of: Callable[[PlantBus], Line | Gateway] = simulated_line,
) -> Iterator[Simulation]:
    """Serve each bus from a thread of this process, on a pty or on loopback TCP.

    `tcp` is the first bus's port number, and the others follow it; 0 takes any that are free.
    A `tcp://` bus is always served behind a gateway.
    """
    buses, ports = [], {}
    with Host() as host:
        for index, bus in enumerate(plant.buses):
            if tcp is None and not is_modbus_tcp(bus) and bus.parity != "N":
                # A pty has no parity. A second stop bit takes its time on the wire.
                bus = replace(bus, parity="N", stop_bits=2)
            line = line_of(bus)
            if isinstance(line, Line) and is_modbus_tcp(bus):
                line = simulated_gateway(bus, line)
            if isinstance(line, Line) and tcp is None:
                port = host.pty(line)
            else:
                port = host.tcp(line, port=tcp + index if tcp else 0)
            options = {k: v for k, v in bus.options.items() if not k.startswith(SERIAL_ONLY)}
            if port.gateway is not None:
                options.pop("echo", None)
            elif "echo" in options:
                options["echo"] = port.line.echo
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
    if port.gateway is not None:
        gateway = port.gateway
        text += (
            f"; gateway: {counted(gateway.connections, 'connection')}, "
            f"at most {counted(gateway.most_pending, 'request')} at once"
        )
    for label, end in (("faults", port.line), ("gateway faults", port.gateway)):
        if end is not None and (faults := dict(end.faults.injected)):
            text += f"; {label}: " + ", ".join(f"{kind} {faults[kind]}" for kind in sorted(faults))
    return text
