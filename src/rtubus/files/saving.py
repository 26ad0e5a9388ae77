"""Writing TOML for people to read, and replacing a file all at once."""

import json
import os
import secrets
import shutil
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from rtubus.errors import ConfigError

COMMENT_COLUMN = 26


def literal(value: object) -> str:
    """`value` in TOML."""
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def entry(key: str, value: object, remark: str = "") -> str:
    """The line `key = value  # remark`."""
    line = f"{key if key.isascii() and key.isidentifier() else literal(key)} = {literal(value)}"
    return f"{line:{COMMENT_COLUMN}}  {comment(remark)}" if remark else line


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


def replace_file(path: str | os.PathLike[str], text: str) -> None:
    """Leave at `path` either all of `text` or what was there, whatever happens meanwhile."""
    target = check_destination(path)
    temporary = target.with_name(f".rtubus-{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "x", encoding="utf-8", errors="replace") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(text)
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
