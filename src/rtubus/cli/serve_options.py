"""From the options of `rtubus serve` to the service's settings."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rtubus.errors import ConfigError
from rtubus.files.scalars import parse_duration
from rtubus.serve.settings import (
    LARGEST_PACKET,
    ControlSettings,
    Deadband,
    GatewaySettings,
    HttpSettings,
    MqttSettings,
    RecordSettings,
    ServiceSettings,
)

LONGEST_SECRET = 4096
DEPENDENTS = {
    "http": ("http_", "token_file", "metrics"),
    "modbus_tcp": ("modbus_",),
    "mqtt": ("mqtt_",),
    "record": ("record_",),
}
"""An option, and how the names start of those that do nothing without it."""

Options = dict[str, Any]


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


def parse_deadband(text: str) -> Deadband:
    point, _, amount = text.rpartition("=")
    try:
        return point or None, float(amount)
    except ValueError:
        raise ConfigError(f"a deadband looks like 0.5 or pv=0.5, not {text!r}") from None


def parse_size(text: str) -> int:
    """Bytes, from such as 500MB, 4 GB or 16KiB."""
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match:
        raise ConfigError(f"a size looks like 500MB, 4GB or 16KiB, not {text!r}")
    power = " kmgt".index(match[2] or " ")
    return round(float(match[1]) * float((1024 if match[3] else 1000) ** power))


def parse_keep(text: str) -> float:
    """Whoever writes 400 or 6m means days or months, and would lose the record to a misreading."""
    if re.fullmatch(r"[0-9.]+ *m?", text.strip().lower()):
        raise ConfigError(f"{text!r} could be misread: write such as 400d, 26w, 12h or 30min")
    return parse_duration(text)


def service_settings(plant_file: str, options: Options) -> ServiceSettings:
    if not (options["http"] or options["modbus_tcp"] or options["mqtt"]):
        options["http"] = HttpSettings().address
    source = click.get_current_context().get_parameter_source
    given = [name for name in options if source(name) is not ParameterSource.DEFAULT]
    for main, starts in DEPENDENTS.items():
        for name in given if options[main] in (None, ()) else ():
            if name.startswith(starts):
                raise ConfigError(f"--{name} does nothing without --{main}".replace("_", "-"))
    settings = ServiceSettings(
        http=_http(options) if options["http"] else None,
        gateway=_gateway(options) if options["modbus_tcp"] else None,
        mqtt=_mqtt(options) if options["mqtt"] else None,
        control=ControlSettings(plant_file=plant_file, group=options["control_group"]),
        record=None if options["record"] is None else _record(options),
        allow_writes=options["allow_writes"],
    )
    if options["modbus_writer"] and not settings.allow_writes:
        raise ConfigError("--modbus-writer does nothing without --allow-writes")
    return settings


def _http(options: Options) -> HttpSettings:
    return HttpSettings(
        address=options["http"],
        token=read_secret("RTUBUS_TOKEN", options["token_file"]),
        hosts=options["http_host"],
        metrics=options["metrics"],
    )


def _gateway(options: Options) -> GatewaySettings:
    ports = options["modbus_tcp"]
    shared = [each for each in options["modbus_map"] if not re.match(r"\s*(0|255)\s*=", each)]
    if shared and all(port.bus is not None for port in ports):
        raise ConfigError(
            "--modbus-map is for a port that serves every bus, and there is none; "
            "on a port for one bus, only identifiers 0 and 255 can be mapped"
        )
    return GatewaySettings(
        ports=ports,
        mappings=options["modbus_map"],
        max_age=options["modbus_max_age"],
        writers=options["modbus_writer"],
    )


def _mqtt(options: Options) -> MqttSettings:
    max_packet = options["mqtt_max_packet"]
    return MqttSettings(
        broker=options["mqtt"],
        prefix=options["mqtt_prefix"],
        password=read_secret("RTUBUS_MQTT_PASSWORD", options["mqtt_password_file"]),
        ca_file=options["mqtt_ca_file"],
        cert_file=options["mqtt_cert_file"],
        key_file=options["mqtt_key_file"],
        client_id=options["mqtt_client_id"],
        version=options["mqtt_version"],
        retain=not options["mqtt_no_retain"],
        qos=options["mqtt_max_qos"],
        echo=not options["mqtt_no_echo"],
        max_packet=LARGEST_PACKET if max_packet is None else max_packet,
        deadbands=options["mqtt_deadband"],
        refresh=options["mqtt_refresh"],
    )


def _record(options: Options) -> RecordSettings:
    if not options["record"]:
        raise ConfigError("--record needs the name of a file")
    return RecordSettings(
        path=Path(options["record"]),
        keep=options["record_keep"],
        size=options["record_size"],
        deadbands=options["record_deadband"],
        interval=options["record_interval"],
        sample=options["record_sample"],
    )


def read_secret(variable: str, path: str | None) -> str | None:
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
