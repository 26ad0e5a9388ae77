"""An HTTP request as the routes see it, and their response."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from rtubus.serve.commands import to_json
from rtubus.serve.settings import Address
from rtubus.serve.sockets import Arrival

Send = Callable[[bytes], Awaitable[None]]


@dataclass(slots=True)
class Request:
    """`path` is split before it is decoded, so that a name may hold a slash. The names of
    `headers` are in lower case. `last` is set if the connection is to close after it."""

    method: str
    path: list[str]
    query: Mapping[str, list[str]]
    headers: Mapping[bytes, bytes]
    body: bytes
    peer: Address
    version: str = "1.1"
    last: bool = False
    arrival: Arrival | None = None

    def header(self, name: str) -> str:
        return self.headers.get(name.encode(), b"").decode("latin-1")


@dataclass(slots=True)
class Response:
    """With a `stream`, that sends the body for as long as the client stays."""

    body: bytes = b""
    status: int = 200
    content_type: str = "application/json"
    headers: Mapping[str, str] = field(default_factory=dict)
    stream: Callable[[Send], Awaitable[None]] | None = None


class Rejected(Exception):
    """Ends a request with an error of HTTP's own."""

    def __init__(
        self, status: int, kind: str, message: str, headers: Mapping[str, str] | None = None
    ) -> None:
        body = to_json({"error": kind, "message": message})
        self.response = Response(body, status, headers=headers or {})


def listing(name: str, items: list[bytes]) -> Response:
    """An object with one list, whose items are JSON already."""
    return Response(b'{"%s":[%s]}' % (name.encode(), b",".join(filter(None, items))))
