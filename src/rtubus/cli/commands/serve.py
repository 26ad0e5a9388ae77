"""`rtubus serve`: own a plant's lines and share them."""

import logging
import os
from collections.abc import Callable
from importlib.util import find_spec
from ipaddress import ip_network
from pathlib import Path
from typing import Any

import anyio
import click
from click.core import ParameterSource

from rtubus.cli.output import DURATION, print_text, printable
from rtubus.cli.runtime import log_options, run, until_stopped
from rtubus.errors import ConfigError
from rtubus.plant import Plant, load_plant, open_plant
from rtubus.serve.settings import (
    Address,
    Broker,
    GatewayPort,
    GatewaySettings,
    HttpSettings,
    MqttSettings,
    Settings,
)

LONGEST_SECRET = 4096
DOOR_OPTIONS = {
    "http": ("http_host", "token_file"),
    "modbus_tcp": ("modbus_map", "modbus_max_age", "modbus_writer"),
    "mqtt": ("mqtt_prefix", "mqtt_deadband", "mqtt_refresh", "mqtt_password_file", "mqtt_ca_file"),
}


class Parsed(click.ParamType[Any]):
    """A parameter that `parse` reads. Its `ValueError` is the message."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name, self._parse = name, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _deadband(text: str) -> tuple[str | None, float]:
    point, _, amount = text.rpartition("=")
    try:
        return point or None, float(amount)
    except ValueError:
        raise ConfigError(f"a deadband looks like 0.5 or pv=0.5, not {text!r}") from None


ADDRESS = Parsed("HOST:PORT", Address.parse)


@click.command()
@click.argument("plant")
@click.option(
    "--http",
    type=ADDRESS,
    help="The status page, JSON and /metrics. With no door named: 127.0.0.1:8502.",
)
@click.option("--http-host", multiple=True, metavar="NAME", help="Another name for this server.")
@click.option("--token-file", metavar="FILE", help="Holds the HTTP token; or set RTUBUS_TOKEN.")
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
    type=Parsed("[POINT=]AMOUNT", _deadband),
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
    "--allow-writes",
    is_flag=True,
    help="Take writes: over HTTP with the token, from Modbus writers, and from the broker.",
)
@log_options
def serve(plant: str, **options: Any) -> None:
    """Poll the plant file PLANT and share it over HTTP, Modbus TCP and MQTT.

    Prints the address of each door, and runs until it is stopped. Port 0 takes any free port, and
    a port alone is on loopback. It is read-only without --allow-writes.
    """
    _require_extra()
    settings = _settings(options)
    logging.getLogger("rtubus.writes").setLevel(logging.INFO)  # even under --quiet
    run(serve_plant, load_plant(plant), settings)


def page_settings(address: Address) -> Settings:
    """For read-only HTTP and nothing else."""
    _require_extra()
    return Settings(http=HttpSettings(address=address, token=_secret("RTUBUS_TOKEN", None)))


def _require_extra() -> None:
    if not all(map(find_spec, ("h11", "paho"))):
        raise ConfigError(
            "serving needs the serve extra: in a checkout of rtubus, run pip install '.[serve]'"
        )


async def serve_plant(plant: Plant, settings: Settings, seconds: float | None = None) -> None:
    """Print the doors' addresses, and serve until a signal comes or `seconds` are over."""
    from rtubus.serve.opening import open_service  # brings the extra

    with until_stopped(seconds):
        async with (
            open_plant(plant, wait_for_port=True) as running,
            open_service(running, settings) as doors,
        ):
            for kind, address, writable, scope in doors:
                mode = "read-write" if writable else "read-only"
                print_text(f"{kind} {address} {mode} {printable(scope or '')}".rstrip() + "\n")
            await anyio.sleep_forever()


def _settings(options: dict[str, Any]) -> Settings:
    if not any(options[door] for door in DOOR_OPTIONS):
        options["http"] = HttpSettings().address
    context = click.get_current_context()
    for door, names in DOOR_OPTIONS.items():
        for name in names if not options[door] else ():
            if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
                raise ConfigError(f"--{name} does nothing without --{door}".replace("_", "-"))
    http = gateway = mqtt = None
    if options["http"]:
        token = _secret("RTUBUS_TOKEN", options["token_file"])
        http = HttpSettings(address=options["http"], token=token, hosts=options["http_host"])
    if ports := options["modbus_tcp"]:
        if options["modbus_map"] and all(port.bus is not None for port in ports):
            raise ConfigError("--modbus-map is for a port that serves every bus, and there is none")
        gateway = GatewaySettings(
            ports=ports,
            mappings=options["modbus_map"],
            max_age=options["modbus_max_age"],
            writers=options["modbus_writer"],
        )
    if options["mqtt"]:
        mqtt = MqttSettings(
            broker=options["mqtt"],
            prefix=options["mqtt_prefix"],
            password=_secret("RTUBUS_MQTT_PASSWORD", options["mqtt_password_file"]),
            ca_file=options["mqtt_ca_file"],
            deadbands=options["mqtt_deadband"],
            refresh=options["mqtt_refresh"],
        )
    allow_writes = options["allow_writes"]
    if options["modbus_writer"] and not allow_writes:
        raise ConfigError("--modbus-writer does nothing without --allow-writes")
    if allow_writes and not (mqtt or (http and http.token) or options["modbus_writer"]):
        raise ConfigError(
            "--allow-writes lets nobody write yet: HTTP needs a token (RTUBUS_TOKEN or "
            "--token-file), and the gateway needs its clients' addresses (--modbus-writer)"
        )
    return Settings(http=http, gateway=gateway, mqtt=mqtt, allow_writes=allow_writes)


def _secret(variable: str, path: str | None) -> str | None:
    """The file's text without its line end, or else the environment variable."""
    if path is None:
        return os.environ.get(variable) or None
    try:
        with Path(path).open(encoding="utf-8-sig") as file:
            secret = file.read(LONGEST_SECRET).rstrip("\n")
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the secret: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"{path}: the secret is not UTF-8 text") from None
    if not secret:
        raise ConfigError(f"{path}: the file is empty")
    return secret
