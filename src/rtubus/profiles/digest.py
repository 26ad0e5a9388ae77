"""Telling whether two profiles mean the same, though they were read apart."""

import hashlib
from collections.abc import Mapping, Set
from dataclasses import fields, is_dataclass
from functools import lru_cache
from typing import Any

from rtubus.profiles.profile import Profile


@lru_cache(maxsize=256)
def digest(profile: Profile) -> str:
    """The same in every process. A file's comments and layout do not bear on it."""
    return hashlib.sha256(repr(_plain(profile)).encode()).hexdigest()


def _plain(value: Any) -> object:
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return [(key, _plain(each)) for key, each in value.items()]
    if isinstance(value, Set):
        return sorted(value)
    if is_dataclass(value):
        return [_plain(getattr(value, each.name)) for each in fields(value) if each.init]
    return value
