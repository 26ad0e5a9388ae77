"""HTTP/1.1 on one connection. Its requests are answered in order."""

import gzip
import re
import socket
import time
from contextlib import suppress
from dataclasses import replace
from email.utils import formatdate
from functools import lru_cache, partial
from http import HTTPStatus

import anyio

from rtubus.serve.http.api import Api
from rtubus.serve.http.messages import Request, Response
from rtubus.serve.http.parser import Parser
from rtubus.serve.sockets import Connection
from rtubus.tasks import in_thread

REQUEST_TIMEOUT = 75.0
"""For the whole of the next request to arrive. Longer than the usual scrape interval."""
LINGER = 1.0
CHUNK = 4096
WORTH_GZIP = 4096
WORTH_A_THREAD = 128 * 1024

SAFETY = (
    "cache-control: no-store\r\n"
    "x-content-type-options: nosniff\r\n"
    "cross-origin-resource-policy: same-origin\r\n"
)
_GZIP = re.compile(r"(?:^|,)\s*(?:x-)?gzip\s*(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))(?:[;,]|$)", re.I)


async def serve(api: Api, connection: Connection) -> None:
    await _Session(api, connection).run()


class _Session:
    def __init__(self, api: Api, connection: Connection) -> None:
        self._api, self._connection = api, connection
        self._parser = Parser(connection.peer)
        self._finished = False
        self._answered_at = time.monotonic()

    async def run(self) -> None:
        try:
            await self._converse()
        finally:
            for request in self._parser.requests:
                self._api.abandon(request)

    async def _converse(self) -> None:
        parser, connection = self._parser, self._connection
        while not (self._finished or parser.ended):
            if (left := self._answered_at + REQUEST_TIMEOUT - time.monotonic()) <= 0:
                return
            with anyio.move_on_after(left):
                await connection.relay(CHUNK, self._take)
            await connection.flush()
            while parser.requests:
                request = parser.requests.popleft()
                if not await self._respond(request, await self._api.answer(request)):
                    return
                self._answered_at = time.monotonic()
                if parser.requests:
                    await anyio.lowlevel.checkpoint()  # a pipeline gets one answer a turn
            if parser.awaits_continue and not parser.ended:
                parser.awaits_continue = False
                await connection.send(b"HTTP/1.1 100 Continue\r\n\r\n")
        if parser.rejected is not None:
            refused = Request(parser.method, [], {}, {}, b"", connection.peer, last=True)
            await connection.send(_whole(refused, parser.rejected.response))
        if not self._finished:
            await _linger(connection)

    def _take(self, data: bytes) -> bool:
        """Whether all was answered from memory, so that the session's task can sleep on."""
        parser, requests = self._parser, self._parser.requests
        self._finished = not data
        parser.feed(data)
        while requests and (response := self._api.recall(requests[0])) is not None:
            self._connection.unsent += _whole(requests.popleft(), response)
            self._answered_at = time.monotonic()
        for request in requests:
            request.arrival = self._connection.arrival()
        return not (requests or self._finished or parser.ended or parser.awaits_continue)

    async def _respond(self, request: Request, response: Response) -> bool:
        """Whether the connection can be used again."""
        if response.stream is None:
            if len(response.body) >= WORTH_GZIP:
                response = await _compressed(request, response)
            await self._connection.send(_whole(request, response))
            return True
        chunked = request.version == "1.1"  # otherwise it ends with the connection
        framing = b"transfer-encoding: chunked\r\n" if chunked else b""
        if request.method == "HEAD":
            await self._connection.send(_head(request, response, framing))
            return True
        await self._connection.send(_head(replace(request, last=True), response, framing))

        async def send(data: bytes) -> None:
            await self._connection.send(b"%x\r\n%s\r\n" % (len(data), data) if chunked else data)

        async def end_with_client() -> None:
            with suppress(OSError):
                await anyio.wait_readable(self._connection.socket)
            group.cancel_scope.cancel()

        async with anyio.create_task_group() as group:
            group.start_soon(end_with_client)
            await response.stream(send)
            group.cancel_scope.cancel()
        return False


async def _compressed(request: Request, response: Response) -> Response:
    headers = {**response.headers, "vary": "accept-encoding"}
    if not _GZIP.search(request.header("accept-encoding")):
        return replace(response, headers=headers)
    # The lowest level already leaves about a tenth, and takes a third of the usual time.
    compress = partial(gzip.compress, response.body, compresslevel=1, mtime=0)
    body = await in_thread(compress) if len(response.body) > WORTH_A_THREAD else compress()
    return replace(response, body=body, headers={**headers, "content-encoding": "gzip"})


def _whole(request: Request, response: Response) -> bytes:
    head = _head(request, response, b"content-length: %d\r\n" % len(response.body))
    return head if request.method == "HEAD" else head + response.body


def _head(request: Request, response: Response, framing: bytes) -> bytes:
    if request.last:
        framing += b"connection: close\r\n"
    elif request.version == "1.0":
        framing += b"connection: keep-alive\r\n"
    status, kind, more = response.status, response.content_type, response.headers.items()
    return b"%s%s\r\n" % (_usual_head(int(time.time()), status, kind, *more), framing)


@lru_cache(maxsize=32)
def _usual_head(second: int, status: int, content_type: str, *more: tuple[str, str]) -> bytes:
    fields = [("date", formatdate(second, usegmt=True)), ("content-type", content_type), *more]
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields)
    return f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n{SAFETY}{lines}".encode()


async def _linger(connection: Connection) -> None:
    """Closing on unread bytes would reset the connection, and the client would lose the answer."""
    connection.socket.shutdown(socket.SHUT_WR)
    with anyio.move_on_after(LINGER):
        await connection.relay(16 * CHUNK, bool)
