"""From a path to parsed TOML, however the file was saved."""

import codecs
import os
import re
import stat
import tomllib
from typing import Any

from rtubus.errors import ConfigError

MAX_BYTES = 1_000_000
UNKNOWN_CHARACTER = "\udc80"
"""Stands for a byte whose meaning depends on the code page. No real text can hold it."""

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Which of a file's first four bytes are zero, when it starts with ASCII and has no mark.
_UNMARKED = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
# These signs, the degree among them, are the same byte in Windows code pages 1250 to 1258.
_CODE_PAGE = {byte: UNKNOWN_CHARACTER for byte in range(128, 256) if chr(byte) not in "\xa0§©®°±µ·"}
_HINTS = (
    (UNKNOWN_CHARACTER, "the line is in an unknown code page; save the file as UTF-8"),
    ("[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes (") and not curly ones'),
    ("[\xa0\u202f\u200b\ufeff]", "the line has an invisible or no-break space; type it again"),
    ("[\u2212\u2013]", "write a minus as a plain hyphen (-)"),
    (r'"[^"]*\\', "put text with backslashes in single quotes, as in 'C:\\plant'"),
    (r"=\s*-?\d+,\d", "write decimals with a point, and no comma"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*0\d", "write numbers without leading zeros"),
    (r"^\s*(;|//)", "a comment starts with #"),
    (r"""=\s*(?!true|false|0x)([A-Za-z/]|[\d.]+\s*[a-z-])[^"']*$""", "text needs quotes"),
)


def read_text(path: str, what: str) -> str:
    """Return the file's text, with "\\n" line ends. `what` names the kind of file in errors."""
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
    text = _decode(data, path)
    if "\0" in text:
        raise ConfigError(f"{path}: this is not a text file; a {what} is TOML text")
    return re.sub(r"\r+\n?", _line_ends, text.lstrip("\ufeff").rstrip("\x1a"))


def _line_ends(match: re.Match[str]) -> str:
    return "\n" if match[0].endswith("\n") else "\n" * len(match[0])


def _decode(data: bytes, path: str) -> str:
    zeros = "".join("0" if byte else "1" for byte in data[:4])
    wide = next((name for mark, name in _MARKS if data.startswith(mark)), _UNMARKED.get(zeros))
    try:
        return data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise ConfigError(f"{path}: damaged {wide.upper()} text; save it as UTF-8") from None
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(_CODE_PAGE)


def parse_toml(text: str, path: str) -> dict[str, Any]:
    """Parse `text`, or raise `ConfigError` with the line and the likely cure."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{path}: not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        reason, _, place = str(error).partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    match = re.match(r"line (\d+)", place)
    number = min(int(match[1]), len(lines)) if match else len(lines)
    line = lines[number - 1][:200]
    if reason.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        hint = "; this is given twice"
    else:
        hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
    shown = line.strip()[:80].replace(UNKNOWN_CHARACTER, "?")
    raise ConfigError(f"{path}:{number}: not valid TOML ({reason}) in {shown!r}{hint}")
