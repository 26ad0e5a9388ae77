"""Writing TOML for people to read, and replacing a file all at once."""

import json
import os
import re
import stat
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from rtubus.errors import ConfigError

COMMENT_COLUMN = 26


class Hex(int):
    """A whole number that is written in hexadecimal."""


def literal(value: object) -> str:
    """`value` in TOML."""
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, Hex):
        return f"0x{value:04X}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, Mapping):
        pairs = ", ".join(entry(key, item) for key, item in value.items() if item is not None)
        return f"{{ {pairs} }}" if pairs else "{}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def entry(key: str | int, value: object, remark: str = "") -> str:
    """The line `key = value  # remark`."""
    name = key if isinstance(key, str) else literal(key)
    line = f"{name if re.fullmatch('[A-Za-z0-9_-]+', name) else literal(name)} = {literal(value)}"
    return f"{line:{COMMENT_COLUMN}}  {comment(remark)}" if remark else line


def table(heading: str, keys: Mapping[str, object]) -> str:
    """The lines of a table under a `heading` such as "[[bus]]". Keys that are None are left out."""
    lines = [entry(key, value) for key, value in keys.items() if value is not None]
    return "".join(f"{line}\n" for line in (heading, *lines) if line)


def check_destination(path: str | os.PathLike[str]) -> Path:
    """The file that `path` leads to. Raises `ConfigError` if it plainly cannot be replaced."""
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent):
        raise ConfigError(f"{path}: there is no directory {target.parent}")
    if os.path.exists(target) and not os.path.isfile(target):
        raise ConfigError(f"{path}: this is not a plain file, so it is not replaced")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise ConfigError(f"{path}: the file is read-only")
    return target


def replace_file(
    path: str | os.PathLike[str], content: str | bytes, like: Path | None = None
) -> None:
    """Leave at `path` either all of `content` or what was there, whatever happens meanwhile.

    The file gets the permissions of the file `like`, or else keeps its own.
    """
    target = check_destination(path)
    temporary = target.with_name(f".rtubus-{os.urandom(6).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            if (like or target).exists():
                temporary.chmod(stat.S_IMODE((like or target).stat().st_mode))
            file.write(content if isinstance(content, bytes) else content.encode(errors="replace"))
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise ConfigError(f"{path}: cannot write it, and left it alone: {error.strerror}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # not every file system can sync a directory
        directory = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
