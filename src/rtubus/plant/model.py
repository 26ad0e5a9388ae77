"""What a plant file describes, checked and frozen. Times are seconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtubus.profiles import Profile
from rtubus.schedule.priority import Priority

DEFAULT_PERIOD = 1.0


@dataclass(frozen=True, kw_only=True)
class PlantPoll:
    """Some points of a device, named as in the file. An `every` of 0 is as fast as possible.

    The poll also runs at once when a point in `follow` changes.
    """

    points: tuple[str, ...]
    every: float = DEFAULT_PERIOD
    priority: Priority = Priority.NORMAL
    follow: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class PlantDevice:
    """One unit. `latency` serves only forecasts and simulations.

    `options` holds the keywords of `Bus.device` that the file gives, and `profile_path` is None
    for a built-in profile.
    """

    name: str
    unit: int
    profile: Profile
    polls: tuple[PlantPoll, ...] = ()
    latency: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    profile_path: Path | None = None


@dataclass(frozen=True, kw_only=True)
class PlantBus:
    """One line. `options` holds the other keywords of `open_bus` that the file gives."""

    name: str
    port: str
    baud: int = 9600
    parity: str = "N"
    stop_bits: int = 1
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    devices: tuple[PlantDevice, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Plant:
    """Made by `load_plant`. No two of its buses, and no two of its devices, share a name."""

    buses: tuple[PlantBus, ...]

    @property
    def devices(self) -> tuple[PlantDevice, ...]:
        """The devices of all buses, in the file's order."""
        return tuple(device for bus in self.buses for device in bus.devices)
