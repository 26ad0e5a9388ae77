"""`rtubus devices`."""

import click

from rtubus.cli.choosing import choose_in_plant
from rtubus.cli.output import format_option, print_rows
from rtubus.errors import ConfigError
from rtubus.plant import PlantDevice, load_plant
from rtubus.profiles import load_profile

COLUMNS = ("device", "bus", "unit", "profile", "port", "baud", "polled")


@click.command()
@click.argument("path", metavar="PLANT")
@click.argument("device", required=False)
@click.option("--profile", "-p", metavar="NAME|FILE", help="Only the devices of this profile.")
@format_option
def devices(path: str, device: str | None, profile: str | None, form: str) -> None:
    """List the devices of the plant file PLANT, or those that DEVICE stands for.

    It opens no port, so it is a safe way to try a pattern.

    \b
      rtubus devices plant.toml
      rtubus devices plant.toml 'oven*'
    """
    plant = load_plant(path)
    listed = [(bus, each) for bus in plant.buses for each in bus.devices]
    if device is not None:
        chosen = {(bus.name, unit) for bus, unit in choose_in_plant(plant, path, device).places}
        if not (listed := [(bus, each) for bus, each in listed if (bus.name, each.unit) in chosen]):
            raise ConfigError(f"{path} has no device at {device}")
    if profile is not None:
        name = load_profile(profile).name
        listed = [(bus, each) for bus, each in listed if each.profile.name == name]
    rows = [
        (each.name, bus.name, each.unit, each.profile.name, bus.port, bus.baud, _polled(each))
        for bus, each in listed
    ]
    print_rows(COLUMNS, rows, form)


def _polled(device: PlantDevice) -> str:
    return " ".join(dict.fromkeys(point for poll in device.polls for point in poll.points))
