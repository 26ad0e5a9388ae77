"""Topics: PREFIX/KIND/DEVICE/POINT. The kind comes first, so that no name can pose as one."""

from functools import lru_cache
from urllib.parse import quote, unquote


@lru_cache(maxsize=16384)
def topic(prefix: str, kind: str, *names: str) -> str:
    return "/".join([prefix, kind, *map(_level, names)])


def names_in(topic: str) -> tuple[str, str]:
    """The device and the point at the end of a topic."""
    *_, device, point = topic.split("/")
    return unquote(device), unquote(point)


def _level(name: str) -> str:
    return "".join(
        quote(each, safe="") if each in "/+#%" or not each.isprintable() else each for each in name
    )
