"""HTTP/1.1 on one connection. h11 speaks the protocol; this bounds what a client can hold."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from http import HTTPStatus
from urllib.parse import parse_qs, unquote

import anyio
import h11

from rtubus.serve.commands import to_json
from rtubus.serve.settings import Address
from rtubus.serve.sockets import Connection

LONGEST_HEAD = LONGEST_BODY = 16 * 1024
REQUEST_TIMEOUT = 75.0
"""For the whole of the next request to arrive. Longer than the usual scrape interval."""
LINGER = 1.0
CHUNK = 4096

SAFETY = (
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
)

Send = Callable[[bytes], Awaitable[None]]


@dataclass(slots=True)
class Request:
    """`path` is split before it is decoded, so that a name may hold a slash."""

    method: str
    path: list[str]
    query: Mapping[str, list[str]]
    headers: Mapping[bytes, bytes]
    body: bytes
    peer: Address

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


async def serve(answer: Callable[[Request], Awaitable[Response]], connection: Connection) -> None:
    protocol = h11.Connection(h11.SERVER, max_incomplete_event_size=LONGEST_HEAD)
    while True:
        try:
            with anyio.fail_after(REQUEST_TIMEOUT):
                request = await _receive(protocol, connection)
        except Rejected as rejected:
            rejected.response.headers = {"connection": "close"}
            await _respond(protocol, connection, rejected.response, with_body=True)
            await _linger(connection)
            return
        if request is None:
            return
        response = await answer(request)
        await _respond(protocol, connection, response, with_body=request.method != "HEAD")
        if protocol.our_state is not h11.DONE:
            return
        protocol.start_next_cycle()
        if protocol.trailing_data[0]:
            await anyio.lowlevel.checkpoint()  # a pipeline gets one answer a turn


async def _receive(protocol: h11.Connection, connection: Connection) -> Request | None:
    head, body = None, b""
    while True:
        try:
            event = protocol.next_event()
        except h11.RemoteProtocolError as error:
            # Its own message can quote a header, and so a token.
            message = "the request is not valid HTTP/1.1, or its head is too long"
            raise Rejected(error.error_status_hint, "bad_request", message) from None
        if event is h11.NEED_DATA:
            if protocol.they_are_waiting_for_100_continue:
                go_on = h11.InformationalResponse(status_code=100, headers=[])
                await connection.send(protocol.send(go_on))
            protocol.receive_data(await connection.receive(CHUNK))
        elif isinstance(event, h11.Request):
            head = event
            _check_size(int(dict(head.headers).get(b"content-length", 0)))
        elif isinstance(event, h11.Data):
            body += event.data
            _check_size(len(body))
        elif isinstance(event, h11.EndOfMessage) and head is not None:
            path, _, query = head.target.decode("latin-1").partition("?")
            return Request(
                head.method.decode(),
                [unquote(part) for part in path.removesuffix("/").split("/")[1:]],
                parse_qs(query, keep_blank_values=True) if query else {},
                dict(head.headers),
                body,
                connection.peer,
            )
        else:
            return None


def _check_size(size: int) -> None:
    if size > LONGEST_BODY:
        raise Rejected(413, "too_large", f"a body is at most {LONGEST_BODY} bytes")


async def _respond(
    protocol: h11.Connection, connection: Connection, response: Response, *, with_body: bool
) -> None:
    def encode(event: h11.Event) -> bytes:
        return protocol.send(event) or b""

    size = len(response.body) if response.stream is None else None
    data = encode(_head(response.status, response.content_type, size, *response.headers.items()))
    if response.stream is None or not with_body:
        body = encode(h11.Data(response.body)) if with_body else b""
        await connection.send(data + body + encode(h11.EndOfMessage()))
        return
    await connection.send(data)

    async def end_with_client() -> None:
        with suppress(OSError):
            await anyio.wait_readable(connection.socket)
        group.cancel_scope.cancel()

    async with anyio.create_task_group() as group:
        group.start_soon(end_with_client)
        await response.stream(lambda chunk: connection.send(encode(h11.Data(chunk))))
        group.cancel_scope.cancel()


@lru_cache(maxsize=256)  # h11 checks each header as it makes one of these, which is slow
def _head(status: int, content_type: str, size: int | None, *more: tuple[str, str]) -> h11.Response:
    headers = [*SAFETY, ("content-type", content_type), *more]
    if size is not None:
        headers.append(("content-length", str(size)))
    return h11.Response(status_code=status, headers=headers, reason=HTTPStatus(status).phrase)


async def _linger(connection: Connection) -> None:
    """Closing on unread bytes would reset the connection, and the client would lose the answer."""
    with anyio.move_on_after(LINGER):
        while await connection.receive(16 * CHUNK):
            pass
