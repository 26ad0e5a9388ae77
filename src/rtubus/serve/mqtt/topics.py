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


def is_free(prefix: str, where: str) -> bool:
    """Whether a result may go to a topic that a sender names. Nobody may have the service speak
    in its own topics, or in the broker's."""
    own = (f"{prefix}/{kind}/" for kind in ("status", "value", "set", "record", "events"))
    if f"{where}/".startswith(("$", *own)):
        return False
    return bool(where) and where.isprintable() and not {"+", "#"} & set(where)


def _level(name: str) -> str:
    return "".join(
        quote(each, safe="") if each in "/+#%" or not each.isprintable() else each for each in name
    )
