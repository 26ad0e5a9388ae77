"""Turning a register list into a profile.

A reader for each kind of list fills a `Listing`. drafting.py then names the points, has the
profile's own checks judge them, and writes the text.
"""

import re
from contextlib import suppress
from dataclasses import replace

from rtubus.errors import ConfigError
from rtubus.files.text import UNKNOWN_CHARACTER, read_text
from rtubus.profiles.importing import home_assistant, modpoll, telegraf, vendor
from rtubus.profiles.importing.drafting import Draft, draft
from rtubus.profiles.importing.listing import Listing, Options

__all__ = ["Draft", "Options", "import_list"]

_WHAT = "register list"
_WORKBOOK = re.compile(r"\.(xls[xmb]?|ods|numbers|pdf|docx?)$", re.I)
# Other scripts come out as runs of accents, and damaged UTF-8 as pairs that start with Â or Ã.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0]{4}|[ÂÃ][\xa0-\xbf]")
_PROGRAMS = (telegraf, home_assistant, modpoll)


def import_list(path: str, options: Options) -> Draft:
    """Read a list of any kind. Raises `ConfigError` if it gives no point, or needs an option."""
    listing = Listing(path)
    text = _text(listing, options.encoding)
    program = next((each for each in _PROGRAMS if each.recognises(text, path)), None)
    if program is None:
        vendor.read(text, listing, options)
        return draft(listing, options.device, "a table of registers", aliases=False)
    stated = replace(options, device=None, encoding=None)
    if stated not in (Options(), Options(addresses="wire")):
        raise listing.refusal(
            f"this is {program.KIND}, which has wire addresses and gives its own tables, word "
            "order and factors; only --device and --encoding apply"
        )
    program.read(text, listing)
    return draft(listing, options.device, program.KIND, aliases=True)


def _text(listing: Listing, encoding: str | None) -> str:
    path = listing.path
    try:
        text = read_text(path, _WHAT, encoding)
    except ConfigError as error:
        if _WORKBOOK.search(path):
            raise ConfigError(f"{error}. Save the table from a spreadsheet as CSV") from None
        raise
    if not text.strip():
        raise listing.refusal("the file is empty")
    if UNKNOWN_CHARACTER not in text:
        return text
    with suppress(ConfigError):
        if not _NOT_WESTERN.search(text := read_text(path, _WHAT, "cp1252")):
            listing.assume("The text is in code page 1252. If names look wrong, give --encoding.")
            return text
    raise listing.refusal("its code page is unclear; save it as UTF-8, or give --encoding")
