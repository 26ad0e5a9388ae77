"""`rtubus reload`."""

import click

from rtubus.cli.output import print_text
from rtubus.cli.runtime import quiet_option, run
from rtubus.errors import Error
from rtubus.plant import load_plant
from rtubus.serve.control.remote import reload_service


@click.command()
@click.argument("path", metavar="PLANT")
@quiet_option
def reload(path: str) -> None:
    """Have the service that runs the plant file PLANT apply it, and its profiles, as they are now.

    Whatever did not change goes on undisturbed. A file with mistakes changes nothing.
    """
    ports = [bus.port for bus in load_plant(path).buses]
    if (changes := run(reload_service, path, ports)) is None:
        raise Error(f"no service on this machine runs {path}; `rtubus serve {path}` starts one")
    print_text(f"{changes}\n")
