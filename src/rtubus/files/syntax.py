"""Parsing TOML, and saying how to mend what is not TOML."""

import re
from typing import Any

import tomli

from rtubus.errors import ConfigError
from rtubus.files.text import UNKNOWN_CHARACTER
from rtubus.spelling import plain_minus

MAX_DEPTH = 20
"""How deeply a file's tables and lists may nest."""

# A closing quote is optional, so that text which lacks one is not scanned again and again.
_NOT_STRUCTURE = r"""(?s)#[^\n]*|"{3}(?:\\.|(?!"{3}).)*+"{0,5}|'{3}(?:(?!'{3}).)*+'{0,5}|"""
_NOT_STRUCTURE += r""""(?:\\.|[^"\n])*+"?|'[^'\n]*'?"""
_LONG_KEY = rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}"
_BARE_VALUE = r"""(?:([\w.-]+\s*=)|[\[,])\s*([^\s"'\[\]{},#=][^"'\[\]{},#=]*?)\s*(?=[,\]}#]|$)"""
_HINTS = (
    (UNKNOWN_CHARACTER, "the line is in an unknown code page; save the file as UTF-8"),
    ("[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes (") and not curly ones'),
    ("[\xa0\u202f\u200b\ufeff]", "the line has an invisible or no-break space; type it again"),
    (r'"[^"]*\\', "put text with backslashes in single quotes, as in 'C:\\plant'"),
    (r"=\s*-?\d+,\d", "write decimals with a point, and no comma"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"^\s*(;|//)", "a comment starts with #"),
)


def parse_toml(text: str, path: str) -> dict[str, Any]:
    """Parse `text`, or raise `ConfigError` with the line and the likely cure."""
    too_deep = f"{path}: its tables are nested too deeply; the limit is {MAX_DEPTH}"
    # tomli takes time by the square of a key's parts, so such a key must not reach it.
    if _has_long_key(text):
        raise ConfigError(too_deep)
    try:
        return tomli.loads(text)
    except RecursionError:
        raise ConfigError(too_deep) from None
    except ValueError as error:
        reason, _, place = str(error).partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    match = re.match(r"line (\d+), column (\d+)", place)
    number = min(int(match[1]), len(lines)) if match else len(lines)
    line = lines[number - 1]
    column = int(match[2]) - 1 if match else len(line)
    if reason.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        hint = "this is given twice"
    else:
        start = max(column - 150, 0)
        hint = _hint(line[start : start + 300], column - start)
    shown = line.strip()[:80].replace(UNKNOWN_CHARACTER, "?")
    message = f"{path}:{number}: not valid TOML ({reason[:200]}) in {shown!r}"
    raise ConfigError(f"{message}; {hint}" if hint else message)


def _has_long_key(text: str) -> bool:
    if sum(line.count(".") ** 2 for line in text.split("\n")) < 100_000:
        return False  # So few parts parse quickly, and `Document` measures their depth.
    return bool(re.search(_LONG_KEY, re.sub(_NOT_STRUCTURE, "s", text)))


def _hint(line: str, column: int) -> str:
    for pattern, hint in _HINTS:
        if re.search(pattern, line):
            return hint
    for bare in re.finditer(_BARE_VALUE, line):
        if bare.start(2) <= column <= bare.end(2) and not _is_value(bare[2]):
            return _cure(f"{bare[1]} " if bare[1] else "", bare[2])
    return "write a minus as a plain hyphen (-)" if plain_minus(line) != line else ""


def _is_value(text: str) -> bool:
    try:
        tomli.loads(f"key = {text}")
    except ValueError:
        return False
    return True


def _cure(key: str, value: str) -> str:
    """How to write a value that stands without quotes and is not one of TOML's."""
    plain = plain_minus(value)
    if _is_value(plain):
        return f"write a minus as a plain hyphen: {key}{plain}"
    if re.fullmatch(r"-?0[\d.]+", plain):
        return f'write a number without leading zeros, or text in quotes: {key}"{plain}"'
    if number := re.fullmatch(r"(-?)(\d*)\.(\d*)", plain):
        mended = f"{number[1]}{number[2] or 0}.{number[3] or 0}"
        return f"a point needs a digit on each side: {key}{mended}"
    quote = "'" if "\\" in plain else '"'
    return f"text needs quotes: {key}{quote}{plain}{quote}"
