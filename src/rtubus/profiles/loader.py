"""Finding a profile by its name or its path."""

import functools
import gc
import os
from pathlib import Path

from rtubus.errors import ConfigError
from rtubus.profiles.building import read_profile
from rtubus.profiles.profile import Profile
from rtubus.spelling import suggest

BUILT_IN: tuple[str, ...] = ("km5", "k", "km1e", "kx6", "x34")


def load_profile(name_or_path: str | os.PathLike[str]) -> Profile:
    """Return a built-in profile by its name, in any letter case, or read a profile file.

    A built-in is loaded once and shared. Raises `ConfigError` with every mistake in a file.
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise ConfigError(f"a profile is given by its name or its path, not by {name_or_path!r}")
    if isinstance(name_or_path, str):
        name = name_or_path.strip()
        if name.casefold() in BUILT_IN:
            return _built_in(name.casefold())
        if not any(mark in name for mark in "./\\") and not os.path.isfile(name):
            raise ConfigError(
                f"there is no profile {name!r}: give one of {', '.join(BUILT_IN)}, or the path "
                f"of a profile file{suggest(name, BUILT_IN)}"
            )
    return read_profile(Path(name_or_path))


@functools.cache
def _built_in(name: str) -> Profile:
    # This blocks the event loop. So the checks are left to the tests, and the collector, which the
    # many new objects would set off for nothing, has to wait.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return read_profile(Path(__file__).parent / "data" / f"{name}.toml", check=False)
    finally:
        if collecting:
            gc.enable()
