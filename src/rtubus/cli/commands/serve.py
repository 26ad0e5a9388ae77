"""`rtubus serve`: own a plant's lines and share them."""

import logging
import os
from importlib.util import find_spec
from ipaddress import ip_network
from pathlib import Path
from typing import Any

import anyio
import click

from rtubus.cli.output import DURATION, print_text, printable
from rtubus.cli.runtime import log_options, run, until_stopped
from rtubus.cli.serve_options import (
    Parsed,
    parse_deadband,
    parse_keep,
    parse_size,
    read_secret,
    service_settings,
)
from rtubus.errors import ConfigError
from rtubus.plant import Plant, load_plant, open_plant
from rtubus.serve.settings import (
    Address,
    Broker,
    GatewayPort,
    HttpSettings,
    RecordSettings,
    ServiceSettings,
)

ADDRESS = Parsed("HOST:PORT", Address.parse)
DEADBAND = Parsed("[POINT=]AMOUNT", parse_deadband)
SIZE = Parsed("SIZE", parse_size)


@click.command()
@click.argument("plant")
@click.option(
    "--http",
    type=ADDRESS,
    help="The status page, JSON and /metrics. With no interface named: 127.0.0.1:8502.",
)
@click.option("--http-host", multiple=True, metavar="NAME", help="Another name for this server.")
@click.option("--token-file", metavar="FILE", help="Holds the HTTP token; or set RTUBUS_TOKEN.")
@click.option(
    "--metrics",
    type=click.Choice(["all", "brief", "lines"]),
    default="all",
    show_default=True,
    help="How many series /metrics gives: brief leaves out each device's histogram and each "
    "value's age; lines gives none for a device.",
)
@click.option(
    "--modbus-tcp",
    type=Parsed("[BUS=]HOST:PORT", GatewayPort.parse),
    multiple=True,
    help="A Modbus TCP gateway to every bus, or to one. May be repeated.",
)
@click.option(
    "--modbus-map",
    multiple=True,
    metavar="IDS=BUS:UNITS",
    help="Unit identifiers for a bus, such as 101-132=cold:1-32. May be repeated.",
)
@click.option(
    "--modbus-max-age",
    type=DURATION,
    default="1s",
    show_default=True,
    help="How old a frame may be and still answer a client.",
)
@click.option(
    "--modbus-writer",
    type=Parsed("ADDRESS", ip_network),
    multiple=True,
    help="A client that may write, or a network such as 10.0.0.0/24. May be repeated.",
)
@click.option(
    "--mqtt", type=Parsed("URL", Broker.parse), help="A broker: mqtt[s]://[USER@]HOST[:PORT]."
)
@click.option("--mqtt-prefix", default="rtubus", show_default=True, help="The start of each topic.")
@click.option(
    "--mqtt-deadband",
    type=DEADBAND,
    multiple=True,
    help="The least change to publish, of every measurement or of one point. May be repeated.",
)
@click.option(
    "--mqtt-refresh",
    type=DURATION,
    default="60s",
    show_default=True,
    help="How often everything is published, changed or not.",
)
@click.option("--mqtt-password-file", metavar="FILE", help="Or set RTUBUS_MQTT_PASSWORD.")
@click.option("--mqtt-ca-file", metavar="FILE", help="Whom to trust for TLS, if not the system's.")
@click.option(
    "--mqtt-cert-file", metavar="FILE", help="A client certificate for the broker, as PEM."
)
@click.option("--mqtt-key-file", metavar="FILE", help="Its key, if that is not in the same file.")
@click.option("--mqtt-client-id", metavar="ID", help="In place of rtubus-PREFIX.")
@click.option(
    "--mqtt-version",
    type=click.Choice(["5", "3.1.1"]),
    help="Speak only this. Otherwise 5 is tried first.",
)
@click.option("--mqtt-no-retain", is_flag=True, help="For a broker that retains nothing.")
@click.option(
    "--mqtt-max-qos", type=click.IntRange(0, 1), default=1, help="0 for a broker with no QoS 1."
)
@click.option("--mqtt-max-packet", type=SIZE, help="The broker's limit, if it does not say so.")
@click.option(
    "--mqtt-no-echo",
    is_flag=True,
    help="Under MQTT 3.1.1 or QoS 0, do not read the record back to see that the broker took it.",
)
@click.option("--record", metavar="FILE", help="Store changes, writes and events in this file.")
@click.option(
    "--record-keep",
    type=Parsed("DURATION", parse_keep),
    default="400d",
    show_default=True,
    help="How long to keep them.",
)
@click.option(
    "--record-size", type=SIZE, default="4GB", show_default=True, help="The most to keep of them."
)
@click.option(
    "--record-deadband",
    type=DEADBAND,
    multiple=True,
    help="The least change to store, of every measurement or of one point. May be repeated.",
)
@click.option(
    "--record-interval",
    type=DURATION,
    default="0",
    help="The least time between two stored changes of a measurement.",
)
@click.option(
    "--record-sample",
    type=DURATION,
    default="15m",
    show_default=True,
    help="How often a steady value is stored.",
)
@click.option(
    "--control-group",
    metavar="GROUP",
    help="Its members may run commands through the service, beside the service's user and root.",
)
@click.option(
    "--allow-writes",
    is_flag=True,
    help="Take writes: from commands on this machine, over HTTP with the token, from Modbus "
    "writers, and from the broker.",
)
@log_options
def serve(plant: str, **options: Any) -> None:
    """Poll the plant file PLANT and share it over HTTP, Modbus TCP and MQTT.

    Prints the address of each interface, and runs until it is stopped. Port 0 takes any free port,
    and a port alone is on loopback. It is read-only without --allow-writes.
    """
    _require_extra()
    settings = service_settings(plant, options)
    logging.getLogger("rtubus.writes").setLevel(logging.INFO)  # even under --quiet
    run(serve_plant, load_plant(plant), settings)


def page_settings(
    address: Address, record: str | os.PathLike[str] | None = None
) -> ServiceSettings:
    """For read-only HTTP, and a record if its file is given."""
    _require_extra()
    return ServiceSettings(
        http=HttpSettings(address=address, token=read_secret("RTUBUS_TOKEN", None)),
        record=None if record is None else RecordSettings(path=Path(record)),
    )


def _require_extra() -> None:
    if not all(map(find_spec, ("httptools", "orjson", "paho"))):
        raise ConfigError(
            "serving needs the serve extra: in a checkout of rtubus, run pip install '.[serve]'"
        )


async def serve_plant(
    plant: Plant, settings: ServiceSettings, seconds: float | None = None
) -> None:
    """Print the interfaces' addresses, and serve until a signal comes or `seconds` are over."""
    from rtubus.serve.opening import open_service  # brings the extra

    with until_stopped(seconds):
        async with (
            open_plant(plant, wait_for_port=True) as running,
            open_service(running, settings) as interfaces,
        ):
            for kind, address, writable, scope in interfaces:
                mode = "read-write" if writable else "read-only"
                print_text(f"{kind} {address} {mode} {printable(scope or '')}".rstrip() + "\n")
            await anyio.sleep_forever()
