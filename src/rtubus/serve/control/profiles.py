"""Naming a profile to the service, so that both ends are sure to mean the same by each point."""

import os
from collections.abc import Iterable

from rtubus.errors import ConfigError
from rtubus.profiles import BUILT_IN, Profile, load_profile
from rtubus.profiles.digest import digest
from rtubus.serve.control.messages import Message


def refer_to(profile: Profile, source: str | os.PathLike[str] | None) -> Message:
    """`source` is what `load_profile` was given, or None for a built-in profile."""
    source = profile.name if source is None else os.fspath(source)
    built_in = source.strip().casefold() in BUILT_IN
    return {
        "name": profile.name,
        "source": source if built_in else os.path.abspath(source),
        "digest": digest(profile),
    }


def find_profile(reference: Message, known: Iterable[Profile]) -> Profile:
    """The profile that a command means: one of `known`, or else read from its source."""
    for profile in known:
        if is_meant(reference, profile):
            return profile
    source = reference["source"]
    try:
        if source.strip().casefold() in BUILT_IN or os.path.isfile(source):
            profile = load_profile(source)
            if is_meant(reference, profile):
                return profile
    except ConfigError:
        pass  # its text could quote a file that only the service may read
    raise ConfigError(
        f"the service cannot read the profile {source}, or finds another under that name; "
        "put it where the service's user can read it"
    )


def is_meant(reference: Message, profile: Profile) -> bool:
    return bool(profile.name == reference["name"] and digest(profile) == reference["digest"])
