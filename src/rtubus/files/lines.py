"""Which line each key of a TOML text is on, which tomli does not tell."""

import re
from collections.abc import Iterator

import tomli

KeyPath = tuple[str | int, ...]
"""The keys and list positions that lead to a value, such as ("bus", 0, "port")."""

_TOKEN = re.compile(
    r"""
    \#[^\n]* | \n
    | \"\"\"(?:\\.|[^\\])*?\"{3,5} | '''.*?'{3,5}
    | "(?:\\.|[^"\\])*" | '[^']*'
    | [\[\]{}=,.] | [^\s\[\]{}=,.\#"']+
    """,
    re.VERBOSE | re.DOTALL,
)


def key_lines(text: str) -> dict[KeyPath, int]:
    """Map every key path in `text`, which must be valid TOML, to the line where it starts."""
    return _Scanner(text).scan()


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for match in _TOKEN.finditer(text):
        if not match[0].startswith("#"):
            yield match[0], line
        line += match[0].count("\n")


class _Scanner:
    def __init__(self, text: str) -> None:
        self._rest = _tokens(text)
        self._lines: dict[KeyPath, int] = {}
        self._last_entry: dict[KeyPath, int] = {}
        self._token, self._line = "\n", 1

    def scan(self) -> dict[KeyPath, int]:
        table: KeyPath = ()
        while self._skip("\n"):
            if self._token == "[":
                table = self._header()
            else:
                self._pair(table)
        return self._lines

    def _take(self) -> str:
        token = self._token
        self._token, self._line = next(self._rest, ("", self._line))
        return token

    def _skip(self, *tokens: str) -> str:
        while self._token in tokens:
            self._take()
        return self._token

    def _key(self, path: KeyPath) -> KeyPath:
        while self._skip(".") not in ("=", "]", ""):
            if path in self._last_entry:
                path = (*path, self._last_entry[path])
            key = self._token
            path = (*path, tomli.loads(f"k={key}")["k"] if key[0] in "\"'" else key)
            self._lines.setdefault(path, self._line)
            self._take()
        return path

    def _header(self) -> KeyPath:
        self._take()
        is_list = self._token == "["
        self._skip("[")
        path = self._key(())
        if is_list:
            self._last_entry[path] = self._last_entry.get(path, -1) + 1
            path = (*path, self._last_entry[path])
        self._lines[path] = self._line
        self._skip("]")
        return path

    def _pair(self, table: KeyPath) -> None:
        path = self._key(table)
        self._take()
        self._value(path)

    def _value(self, path: KeyPath) -> None:
        self._lines.setdefault(path, self._line)
        opening = self._take()
        if opening in ("[", "{"):
            index = 0
            while self._skip("\n", ",") not in ("]", "}", ""):
                if opening == "{":
                    self._pair(path)
                else:
                    self._value((*path, index))
                    index += 1
            self._take()
        else:
            while self._token not in ("\n", ",", "]", "}", ""):
                self._take()
