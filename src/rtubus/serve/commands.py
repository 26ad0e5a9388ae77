"""A write as HTTP and MQTT clients state it, and the words for how one fails."""

import json
import re
from dataclasses import dataclass
from typing import Any

import orjson

from rtubus.errors import Error, InvalidValue, Refused
from rtubus.profiles import Value

SWITCHES = ("force", "if_changed", "verify")
LONGEST_ID = 100


@dataclass(frozen=True, kw_only=True)
class Command:
    value: Value
    force: bool = False
    if_changed: bool = False
    verify: bool = False


def parse_body(body: bytes) -> dict[str, Any]:
    """The fields of a JSON object; a bare number, word or JSON string is taken as its `value`."""
    try:
        text = body.decode().strip()
        if not text.startswith(("{", "[", '"')) and text not in ("true", "false", "null"):
            return {"value": text} if text else {}
        parsed = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InvalidValue(f"the body is not valid JSON in UTF-8: {error}") from None
    return parsed if isinstance(parsed, dict) else {"value": parsed}


def id_of(fields: dict[str, Any]) -> dict[str, int | str]:
    """The caller's label for a write, as the fields to repeat in its result."""
    label = fields.get("id")
    if label is None:
        return {}
    if not isinstance(label, int | str) or len(str(label)) > LONGEST_ID:
        raise InvalidValue(f"id is a whole number or text of up to {LONGEST_ID} characters")
    return {"id": label}


def command_of(fields: dict[str, Any]) -> Command:
    if unknown := fields.keys() - {"value", "id", *SWITCHES}:
        raise InvalidValue(
            f"a write has no field {min(unknown)!r}; it takes value, id, {', '.join(SWITCHES)}"
        )
    if not isinstance(fields.get("value"), int | float | str):
        raise InvalidValue('a write needs a number, a word, true or false: {"value": 180.5}')
    for name in SWITCHES:
        if not isinstance(fields.get(name, False), bool):
            raise InvalidValue(f"{name} is true or false")
    return Command(**{name: value for name, value in fields.items() if name != "id"})


def kind_of(error: Error) -> type[Error]:
    """Its class as clients know it. The package has private classes below those."""
    return next((kind for kind in type(error).__mro__ if Error in kind.__bases__), Error)


def describe(error: Error) -> dict[str, Any]:
    """`error` is the kind, such as "outcome_unknown" for `OutcomeUnknown`."""
    kind = re.sub(r"(?<=.)([A-Z])", r"_\1", kind_of(error).__name__).lower()
    code = {"code": error.code} if isinstance(error, Refused) else {}
    return {"error": kind, "message": str(error), **code}


def to_json(data: object) -> bytes:
    try:
        return orjson.dumps(data, default=vars)
    except TypeError:  # a client's own words: half a surrogate pair, or a number past 64 bits
        return json.dumps(data, separators=(",", ":"), default=vars).encode()


class NotFound(Error):
    """There is no such device, point or route."""


class ReadOnly(Error):
    """The service, or this interface of it, takes no writes."""


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("a field is given twice")
    return fields
