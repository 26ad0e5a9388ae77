"""How one plant differs from another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from rtubus.plant.model import Plant, PlantDevice
from rtubus.profiles.digest import digest
from rtubus.spelling import some_of

MOST_NAMES = 40


@dataclass(frozen=True, kw_only=True)
class PlantChanges:
    """What a reload did, by name. It is false if nothing changed, and prints as a summary.

    A changed bus has another port or other settings. A changed device has another bus, unit,
    profile, setting or poll. `waiting` are the added and changed buses whose port is not open yet.
    """

    added_buses: tuple[str, ...] = ()
    changed_buses: tuple[str, ...] = ()
    removed_buses: tuple[str, ...] = ()
    added_devices: tuple[str, ...] = ()
    changed_devices: tuple[str, ...] = ()
    removed_devices: tuple[str, ...] = ()
    waiting: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __str__(self) -> str:
        lines = []
        for key, names in vars(self).items():
            heading = "Waiting for their ports" if key == "waiting" else key.replace("_", " ")
            if names:
                lines.append(f"{heading.capitalize()}: {some_of(names, MOST_NAMES)}.")
        return "\n".join(lines) or "Nothing changed."


def changes_between(old: Plant, new: Plant, changed: Mapping[str, bool]) -> PlantChanges:
    """`changed` has each bus that is new or has other settings, and whether it has its port."""
    had, has = ([bus.name for bus in plant.buses] for plant in (old, new))
    before, after = _placed(old), _placed(new)
    return PlantChanges(
        added_buses=tuple(name for name in changed if name not in had),
        changed_buses=tuple(name for name in changed if name in had),
        removed_buses=tuple(name for name in had if name not in has),
        added_devices=tuple(name for name in after if name not in before),
        changed_devices=tuple(n for n, device in after.items() if before.get(n, device) != device),
        removed_devices=tuple(name for name in before if name not in after),
        waiting=tuple(name for name, connected in changed.items() if not connected),
    )


def with_profiles_of(old: Plant, new: Plant) -> Plant:
    """`new`, with the profile objects of `old` wherever a profile means what it did."""
    known = {digest(profile): profile for profile in {d.profile for d in old.devices}}
    before = {device.name: device.profile for device in old.devices}

    def kept(device: PlantDevice) -> PlantDevice:
        own, meaning = before.get(device.name), digest(device.profile)
        profile = own if own and digest(own) == meaning else known.get(meaning, device.profile)
        return device if profile is device.profile else replace(device, profile=profile)

    buses = (replace(bus, devices=tuple(map(kept, bus.devices))) for bus in new.buses)
    return Plant(buses=tuple(buses))


def _placed(plant: Plant) -> dict[str, tuple[str, PlantDevice]]:
    return {each.name: (bus.name, each) for bus in plant.buses for each in bus.devices}
