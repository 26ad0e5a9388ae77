"""Who may ask what: the token, and the checks that keep other web pages out."""

import base64
import hmac
import re
import socket

from rtubus.errors import ConfigError
from rtubus.serve.commands import ReadOnly
from rtubus.serve.http.server import Rejected, Request
from rtubus.serve.settings import Address, HttpSettings
from rtubus.serve.sockets import as_ip, is_loopback

HOW_TO_SET = "set RTUBUS_TOKEN or give --token-file"
_HOST = re.compile(r"(?:\[([^]]+)\]|([^:]+?)\.?)(?::[0-9]*)?")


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
        host = request.header("host")
        if not self._is_ours(_name_in(host)):
            # A page that points its own name at this address would count as this origin.
            message = f"this server is not known as {host[:100]!r}; --http-host adds a name"
            raise Rejected(403, "forbidden", message)
        origin = request.header("origin").lower()
        foreign = origin not in ("", f"http://{host.lower()}", f"https://{host.lower()}")
        if request.header("sec-fetch-site") in ("cross-site", "same-site"):
            follows_link = not request.path and request.header("sec-fetch-dest") == "document"
            foreign |= not follows_link
        if foreign:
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

    def _is_ours(self, name: str) -> bool:
        if name in self._names:
            return True
        ip = as_ip(name)
        return ip is not None and (ip.is_loopback or not self._local)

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


def _name_in(host: str) -> str:
    match = _HOST.fullmatch(host)
    return (match[1] or match[2] if match else host).lower()
