"""The parts that a controller may have, and how its profile shows them."""

from typing import Literal

from rtubus.controller.parameters import stored_points
from rtubus.controller.protocol import Controller
from rtubus.errors import ConfigError
from rtubus.profiles import Profile

Part = Literal["stored parameters", "programs", "timer", "clock", "scheduled events", "HACCP log"]

_SHOWN_BY: dict[Part, str] = {
    "programs": "program1.setpoint1",
    "timer": "timer.status",
    "clock": "clock.second",
    "scheduled events": "event1.day",
    "HACCP log": "haccp1.type",
}


def check_part(profile: Profile, part: Part, prefix: str = "") -> None:
    """Raise `ConfigError` unless the profile has the part."""
    if not (stored_points(profile) if part == "stored parameters" else _SHOWN_BY[part] in profile):
        raise ConfigError(f"{prefix}the {profile.name} profile has no {part}")


def require(device: Controller, part: Part) -> None:
    """`check_part`, with the device's name in the error."""
    check_part(device.profile, part, f"{device.name}: ")
