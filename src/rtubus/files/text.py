"""From a path to text, however the file was saved."""

import codecs
import os
import re
import stat

from rtubus.errors import ConfigError

MAX_BYTES = 1_000_000
UNKNOWN_CHARACTER = "\udc80"
"""Stands for a byte whose meaning depends on the code page. No real text can hold it."""

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Which of a file's first four bytes are zero, when it starts with ASCII and has no mark.
_UNMARKED = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
# These signs, the degree among them, are the same byte in Windows code pages 1250 to 1258.
_CODE_PAGE = {byte: UNKNOWN_CHARACTER for byte in range(128, 256) if chr(byte) not in "\xa0§©®°±µ·"}


def read_text(path: str, what: str, encoding: str | None = None) -> str:
    """Return the file's text, with "\\n" line ends. `what` names the kind of file in errors.

    Without an `encoding`, a character that depends on the code page is `UNKNOWN_CHARACTER`.
    """
    if "\0" in path:
        raise ConfigError(f"{path!r} is not a possible path")
    try:
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            raise ConfigError(f"{path}: this is a directory, not a {what}")
        if not stat.S_ISREG(mode) and not stat.S_ISFIFO(mode):
            # Reading a serial port that was named by mistake would never end.
            raise ConfigError(f"{path}: this is a port or a device, not a {what}")
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise ConfigError(f"{path}: there is no such {what}") from None
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the {what}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"{path!r} is not a possible path") from None
    if len(data) > MAX_BYTES:
        raise ConfigError(f"{path}: too large for a {what}, at over {MAX_BYTES // 10**6} MB")
    text = _decode(data, path, encoding)
    if "\0" in text:
        raise ConfigError(f"{path}: this is not a text file; a {what} is plain text")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n?", _line_ends, text) if "\r" in text else text


def _line_ends(match: re.Match[str]) -> str:
    return "\n" if match[0].endswith("\n") else "\n" * len(match[0])


def encoding_of(data: bytes) -> str:
    """The codec that a file is in. "latin-1" stands for any code page."""
    zeros = "".join("0" if byte else "1" for byte in data[:4])
    if wide := next((name for mark, name in _MARKS if data.startswith(mark)), _UNMARKED.get(zeros)):
        return wide
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8"


def _decode(data: bytes, path: str, encoding: str | None) -> str:
    found = encoding_of(data)
    if encoding is None and found == "latin-1":
        return data.removeprefix(codecs.BOM_UTF8).decode(found).translate(_CODE_PAGE)
    try:
        return data.decode(encoding or found)
    except UnicodeError:
        problem = f"this is not {encoding}" if encoding else f"damaged {found[:6].upper()} text"
        raise ConfigError(f"{path}: {problem}; save it as UTF-8") from None
