"""Matching the names that people type."""

import difflib
import re
from collections.abc import Iterable, Sequence


def loose(name: str) -> str:
    """Drop what people get wrong in a mnemonic: letter case, dots and spaces."""
    return "".join(name.casefold().replace(".", "").split())


def plain_minus(text: str) -> str:
    """Turn the minus signs and dashes of manuals and word processors into hyphens."""
    return text if text.isascii() else re.sub("[\u2010-\u2015\u2212\uff0d]", "-", text)


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return "; did you mean 'x' or 'y'?" to end a message with, or "" when nothing is near."""
    spellings: dict[str, str] = {}
    for choice in choices:
        spellings.setdefault(loose(choice), choice)
    key = loose(word[:100])
    if key in spellings:
        near = [key]
    else:
        near = difflib.get_close_matches(key, spellings, n=3, cutoff=0.6)
        if not near and len(key) > 1:
            near = [spelling for spelling in spellings if spelling.startswith(key)][:3]
    return f"; did you mean {either(repr(spellings[n]) for n in near)}?" if near else ""


def either(words: Iterable[str]) -> str:
    """Join words as "a, b or c"."""
    *first, last = words
    return f"{', '.join(first)} or {last}" if first else last


def some_of(names: Sequence[str], most: int) -> str:
    """Join names as "a, b, c and 5 more"."""
    listed = ", ".join(names[:most])
    return f"{listed} and {len(names) - most} more" if len(names) > most else listed
