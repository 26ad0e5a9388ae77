"""From a connection's bytes to requests, as RFC 9112 says. No I/O.

httptools reads the syntax. This adds the rules that it leaves to a server, and bounds the sizes.
"""

import re
from collections import deque
from urllib.parse import parse_qs, unquote

import httptools

from rtubus.serve.http.messages import Rejected, Request
from rtubus.serve.settings import Address

LONGEST_HEAD = LONGEST_BODY = 16 * 1024
LONGEST_MESSAGE = 8 * LONGEST_BODY
"""With the framing of a chunked body, and its trailers."""

_LONE_LF = re.compile(rb"\n(?<!\r\n)")
_ABSOLUTE = re.compile(rb"https?://([^/?]+)(.*)", re.IGNORECASE)
_HOST = re.compile(rb"(\[[\w:.%-]+\]|[\w.~%!$&'()*+,;=-]*)(:[0-9]*)?")


class Parser:
    """One connection's requests.

    Attributes:
        requests: Those that are complete and not yet taken.
        rejected: Why what follows them is no request, if it is not.
        ended: Whether nothing more will be parsed.
        method: That of the latest request, complete or not.
        awaits_continue: Whether the client waits for a "100 Continue" before it sends a body.
    """

    def __init__(self, peer: Address) -> None:
        self.requests: deque[Request] = deque()
        self.rejected: Rejected | None = None
        self.ended = False
        self._peer, self._after_cr = peer, False
        self._parser = httptools.HttpRequestParser(self)
        self.on_message_begin()

    def feed(self, data: bytes) -> None:
        """Takes a few kilobytes at most, since sizes are checked between two calls."""
        self._fed += len(data)
        try:
            first, *rest = _LONE_LF.split(data)
            self._parse(first)
            for line in rest:
                # A lone LF may end a line of the head (section 2.2), as when people type one.
                self._parse(b"\n" if self._in_body or self._after_cr else b"\r\n")
                self._parse(line)
            if self._fed > (LONGEST_MESSAGE if self._in_body else LONGEST_HEAD):
                raise _long_body() if self._in_body else _long_head()
        except Rejected as rejected:
            if not self.ended:
                self.rejected, self.ended = rejected, True

    def _parse(self, data: bytes) -> None:
        while data and not self.ended:
            self._after_cr = data.endswith(b"\r")
            data = self._parse_some(data)

    def _parse_some(self, data: bytes) -> bytes:
        """Returns what is to be parsed next."""
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            # Some clients offer HTTP/2 in each request. We decline, but httptools has stopped
            # before the body, so the request is read again without the offer.
            self._parser = httptools.HttpRequestParser(self)
            return self._head_without_upgrade() + data[int(upgrade.args[0]) :]
        except httptools.HttpParserError as error:
            if isinstance(error.__context__, Rejected):
                raise error.__context__ from None
            if isinstance(error, httptools.HttpParserInvalidMethodError) and data[:1].isalpha():
                raise Rejected(501, "bad_method", "that method is not known here") from None
            raise _bad("the request is not valid HTTP/1.1") from None
        return b""

    def _head_without_upgrade(self) -> bytes:
        assert self._head is not None
        first = b"%s %s HTTP/%s" % (self.method.encode(), self._target, self._head.version.encode())
        fields = [b"%s: %s" % each for each in self._headers.items() if each[0] != b"upgrade"]
        return b"\r\n".join([first, *fields, b"", b""])

    # What httptools calls

    def on_message_begin(self) -> None:
        self.method, self.awaits_continue = "", False
        self._target = self._body = b""
        self._headers: dict[bytes, bytes] = {}
        self._head: Request | None = None
        self._in_body = False
        self._fed = self._size = 0

    def on_url(self, part: bytes) -> None:
        self.method = self._parser.get_method().decode()
        self._target += part
        self._size += len(part)
        if self._size > LONGEST_HEAD // 2:
            raise Rejected(414, "too_large", f"a URL is at most {LONGEST_HEAD // 2} bytes")

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._head is None:  # a trailer is no header
            name, value = name.lower(), value.rstrip(b" \t")
            if name in self._headers:
                if name == b"host":
                    raise _bad("a request has one Host header")
                value = b"%s, %s" % (self._headers[name], value)
            self._headers[name] = value
            self._size += len(name) + len(value)

    def on_headers_complete(self) -> None:
        headers, version = self._headers, self._parser.get_http_version()
        if self._size > LONGEST_HEAD:
            raise _long_head()
        if version not in ("1.1", "1.0"):
            raise Rejected(505, "bad_request", "this server speaks HTTP/1.1 and HTTP/1.0")
        if version == "1.1" and b"host" not in headers:
            raise _bad("a request in HTTP/1.1 needs a Host header")
        path, _, query = self._origin_form().decode("latin-1").partition("?")
        if not _HOST.fullmatch(headers.get(b"host", b"")):
            raise _bad("the request's host is not a name or an address, with or without a port")
        if b"transfer-encoding" in headers or b"content-length" in headers:
            self._expect_body(version)
        self._in_body = True
        parts = path.removesuffix("/").split("/")[1:]
        self._head = Request(
            self.method,
            list(map(unquote, parts)) if "%" in path else parts,
            parse_qs(query, keep_blank_values=True) if query else {},
            headers,
            b"",
            self._peer,
            version,
            not self._parser.should_keep_alive(),
        )

    def on_body(self, part: bytes) -> None:
        self._body += part
        if len(self._body) > LONGEST_BODY:
            raise _long_body()

    def on_message_complete(self) -> None:
        assert self._head is not None
        if not self._parser.should_upgrade() and not self.ended:
            self._head.body, self.ended = self._body, self._head.last
            self.requests.append(self._head)
            self.awaits_continue, self._in_body, self._fed = False, False, 0

    def _origin_form(self) -> bytes:
        """The target's path and query. A host in the target counts in place of the header's."""
        target = self._target
        if self.method == "CONNECT":
            raise Rejected(501, "bad_method", "this server is no proxy")
        if target.startswith(b"/") or (target == b"*" and self.method == "OPTIONS"):
            return target
        if not (absolute := _ABSOLUTE.fullmatch(target)):
            raise _bad("the request's target is a path, or a URL that starts with http://")
        self._headers[b"host"] = absolute[1]
        return absolute[2]

    def _expect_body(self, version: str) -> None:
        headers = self._headers
        if (coding := headers.get(b"transfer-encoding")) is not None:
            if version == "1.0" or not coding.lower().endswith(b"chunked"):
                raise _bad("the request's Transfer-Encoding does not say where its body ends")
            if coding.lower() != b"chunked":
                raise Rejected(501, "bad_request", "the only Transfer-Encoding here is chunked")
        elif int(headers[b"content-length"].lstrip(b"0") or 0) > LONGEST_BODY:
            raise _long_body()
        expected = headers.get(b"expect", b"").lower()
        self.awaits_continue = version == "1.1" and expected == b"100-continue"


def _bad(message: str) -> Rejected:
    return Rejected(400, "bad_request", message)


def _long_head() -> Rejected:
    return Rejected(431, "bad_request", f"a request's head is at most {LONGEST_HEAD} bytes")


def _long_body() -> Rejected:
    return Rejected(413, "too_large", f"a body is at most {LONGEST_BODY} bytes")
