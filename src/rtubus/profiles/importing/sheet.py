"""Splitting CSV into rows, however a spreadsheet saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from rtubus.errors import ConfigError
from rtubus.profiles.expansion import MAX_POINTS
from rtubus.spelling import plain_minus

MAX_COLUMNS = 256
_DELIMITERS = ",;\t|"
_ROWS_TO_TRY = 200
_CHARACTERS_TO_TRY = 50_000
_NO_ROW = re.compile(r'#\s.*"|sep=.$')
# Wide digits and odd spaces are made plain. Superscripts stay, as m³ is not m3.
_ODD = re.compile("[\xa0\u2000-\u200a\u202f\u3000\uff01-\uff5e]")


class Row(NamedTuple):
    line: int
    cells: list[str]


def rows_of(text: str, path: str, score: Callable[[list[str]], int]) -> list[Row]:
    """The rows that hold anything, split at the delimiter that gives an early row most score."""
    delimiter = max(_DELIMITERS, key=lambda each: best_score(text, each, score))
    rows = list(islice(_rows(text, delimiter, path), MAX_POINTS + 1))
    if len(rows) > MAX_POINTS:
        raise ConfigError(f"{path}: too long for a register list, at over {MAX_POINTS} rows")
    return rows


def best_score(text: str, delimiters: str, score: Callable[[list[str]], int]) -> int:
    """The highest score of any early row, when split at any of `delimiters` or the usual ones."""
    best = 0
    for delimiter in delimiters or _DELIMITERS:
        try:
            for row in islice(_rows(text[:_CHARACTERS_TO_TRY], delimiter, ""), _ROWS_TO_TRY):
                best = max(best, score(row.cells))
        except ConfigError:
            continue  # It is reported if this delimiter is chosen.
    return best


def _rows(text: str, delimiter: str, path: str) -> Iterator[Row]:
    # A quote in a comment would swallow the lines after it, and "sep=;" is a hint for Excel.
    lines = ("\n" if _NO_ROW.match(line) else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if not cells:
                line += 1
                continue
            if any(cell.strip() for cell in cells[MAX_COLUMNS:]):
                raise ConfigError(f"{path}:{line}: it has more than {MAX_COLUMNS} columns")
            if "\n" in cells[-1] and text.endswith(cells[-1]):
                raise ConfigError(f"{path}:{line}: a quote opens here and is never closed")
            if any(plain := [_plain(cell) for cell in cells[:MAX_COLUMNS]]):
                yield Row(line, plain)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ConfigError(f"{path}:{line}: not CSV ({error}); is a quote left open?") from None


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = _ODD.sub(lambda odd: unicodedata.normalize("NFKC", odd[0]), cell)
        cell = plain_minus(unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", cell)))
    cell = cell.strip()
    # These are the two ways to keep a spreadsheet from taking text for a number.
    return re.sub(r'^="(.*)"$|^\'(?=[\d$&+-])', r"\1", cell) if cell[:1] in "='" else cell
