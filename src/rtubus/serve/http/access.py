"""Who may ask what: the token, and the checks that keep other web pages out."""

import base64
import hmac
import re
import socket
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address

from rtubus.errors import ConfigError
from rtubus.serve.commands import ReadOnly
from rtubus.serve.http.messages import Rejected, Request
from rtubus.serve.settings import Address, HttpSettings
from rtubus.serve.sockets import as_ip, is_loopback

HOW_TO_SET = "set RTUBUS_TOKEN or give --token-file"
_HOST = re.compile(r"(?:\[([^]]+)\]|([^:]+?)\.?)(:[0-9]*)?")


class Access:
    def __init__(self, settings: HttpSettings, bound: Address) -> None:
        self._token = settings.token.encode() if settings.token else None
        self._local = is_loopback(bound.host)
        if not self._local and self._token is None:
            raise ConfigError(
                f"HTTP on {settings.address}, off loopback, needs a token: {HOW_TO_SET}"
            )
        names = ["localhost", settings.address.host, *settings.hosts]
        if not self._local:
            names.append(socket.gethostname())
        self._names = set(map(_name_in, names))

    def check(self, request: Request) -> None:
        """For every request."""
        # A client with no Host, such as a load balancer's check, is no browser.
        if (host := request.header("host")) and not self._is_ours(host):
            # A page that points its own name at this address would count as this origin.
            message = f"this server is not known as {host[:100]!r}; --http-host adds a name"
            raise Rejected(403, "forbidden", message)
        from_a_page = b"origin" in request.headers or b"sec-fetch-site" in request.headers
        if from_a_page and _is_from_elsewhere(request, host):
            raise Rejected(403, "forbidden", "requests from other web pages are refused")
        if not self._local and not self._has_token(request, ("bearer", "basic")):
            message = "send the token as a bearer token, or as the password with any user name"
            raise Rejected(
                401, "unauthorized", message, {"www-authenticate": 'Basic realm="rtubus"'}
            )

    def check_write(self, request: Request) -> None:
        if self._token is None:
            raise ReadOnly(f"HTTP writes need the service to have a token: {HOW_TO_SET}")
        # Not as a password: a browser that was once given that sends it unasked.
        if not self._has_token(request, ("bearer",)):
            message = "a write needs the header Authorization: Bearer TOKEN"
            raise Rejected(401, "unauthorized", message, {"www-authenticate": "Bearer"})

    def _is_ours(self, host: str) -> bool:
        name, ip = _name_and_address(host)
        return name in self._names or (ip is not None and (not self._local or ip.is_loopback))

    def _has_token(self, request: Request, schemes: tuple[str, ...]) -> bool:
        scheme, _, given = request.headers.get(b"authorization", b"").partition(b" ")
        kind = scheme.decode("latin-1").lower()
        if kind not in schemes or self._token is None:
            return False
        if kind == "basic":
            try:
                given = base64.b64decode(given).partition(b":")[2]
            except ValueError:
                return False
        return hmac.compare_digest(given.strip(), self._token)


def _is_from_elsewhere(request: Request, host: str) -> bool:
    site = request.header("sec-fetch-site")
    if site in ("cross-site", "same-site"):
        follows_link = not request.path and request.header("sec-fetch-dest") == "document"
        if not follows_link:
            return True
    scheme, _, origin = request.header("origin").lower().partition("://")
    if not scheme or site == "same-origin":  # a browser knows better than a proxy's Host
        return False
    if scheme not in ("http", "https"):
        return True
    if (match := _HOST.fullmatch(host)) and not match[3]:  # proxies often leave the port out
        return _name_in(origin) != _name_in(host)
    return origin != host.lower()


@lru_cache(maxsize=64)
def _name_and_address(host: str) -> tuple[str, IPv4Address | IPv6Address | None]:
    return _name_in(host), as_ip(_name_in(host))


def _name_in(host: str) -> str:
    match = _HOST.fullmatch(host)
    return (match[1] or match[2] if match else host).lower()
