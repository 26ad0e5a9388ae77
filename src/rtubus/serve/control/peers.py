"""Who is at the other end of a socket, as the kernel tells it, and whom each end accepts."""

import os
import socket
import stat
import struct
from array import array
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple, Self

from rtubus.errors import ConfigError

SO_PEERGROUPS = 59
"""Linux has had it since 4.13, and Python has no name for it."""
RUNTIME_FOLDER = "/run/rtubus"
"""Only root can give this to a user, as systemd does for `RuntimeDirectory=rtubus`."""


class Peer(NamedTuple):
    pid: int
    uid: int
    groups: frozenset[int]

    @classmethod
    def of(cls, sock: socket.socket) -> Self:
        credentials = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        pid, uid, gid = struct.unpack("iII", credentials)
        groups = array("I", [gid])
        with suppress(OSError):
            groups.frombytes(sock.getsockopt(socket.SOL_SOCKET, SO_PEERGROUPS, 1024))
        return cls(pid, uid, frozenset(groups))

    @property
    def user(self) -> str:
        import pwd  # not on Windows, which never gets here

        try:
            return pwd.getpwuid(self.uid).pw_name
        except KeyError:
            return f"user {self.uid}"

    def __str__(self) -> str:
        return f"{self.user} (process {self.pid})"

    def is_admitted(self, group: int | None) -> bool:
        """Whether a service takes this peer's commands."""
        return self.uid in (0, os.geteuid()) or group in self.groups

    def is_trusted(self, ports: Iterable[str], plant_file: str | None) -> bool:
        """Whether a command takes this peer for the service.

        Anyone can listen on a name. So it must be a user who could do as much harm without
        posing: one who owns the plant file or may open the port, or whom root has chosen.
        """
        owned = (_status(path) for path in (RUNTIME_FOLDER, plant_file) if path is not None)
        owners = {0, os.geteuid(), *(each.st_uid for each in owned if each)}
        return self.uid in owners or any(map(self._may_open, ports))

    def _may_open(self, port: str) -> bool:
        if (status := _status(port)) is None or not stat.S_ISCHR(status.st_mode):
            return False
        shift = 6 if status.st_uid == self.uid else 3 if status.st_gid in self.groups else 0
        return status.st_mode >> shift & 0o6 == 0o6


def group_number(group: str) -> int:
    """From a group's name or its number."""
    import grp  # not on Windows, which never gets here

    try:
        return grp.getgrnam(group).gr_gid
    except (KeyError, ValueError):
        if group.isdecimal() and len(group) <= 10:
            return int(group)
        raise ConfigError(f"there is no group {group!r} on this machine") from None


def _status(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except (OSError, ValueError):
        return None
