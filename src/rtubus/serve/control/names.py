"""Where a service listens: on a socket named after each of its ports, and after its plant file.

The names are in Linux's abstract namespace. They need no folder that both ends can reach, which a
service with a private /tmp lacks, and they vanish with the process however it ends.
"""

import hashlib
import os
import sys

from rtubus.plant.lines import port_identity

AVAILABLE = sys.platform == "linux"


def real_port(port: str) -> str:
    """One spelling for all the ways of naming a port, such as its links in /dev/serial."""
    return str(port_identity(port))


def port_socket(port: str) -> str:
    return _socket("port", real_port(port))


def plant_sockets(path: str) -> list[str]:
    """After the file, and after its path too, which may be a link that is pointed at a new file."""
    paths = dict.fromkeys((os.path.abspath(path), os.path.realpath(path)))
    return [_socket("plant", each) for each in paths]


def _socket(kind: str, key: str) -> str:
    return f"\0rtubus/{kind}/{hashlib.sha256(os.fsencode(key)).hexdigest()[:32]}"
