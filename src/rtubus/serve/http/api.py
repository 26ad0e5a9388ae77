"""The routes. openapi.json, beside this file, describes them."""

import logging
import math
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from importlib.resources import files

import anyio

from rtubus import errors
from rtubus.errors import Error, InvalidValue, Overloaded
from rtubus.serve.commands import (
    NotFound,
    ReadOnly,
    command_of,
    describe,
    id_of,
    parse_body,
    to_json,
)
from rtubus.serve.http import metrics, views
from rtubus.serve.http.access import Access
from rtubus.serve.http.server import Rejected, Request, Response, Send
from rtubus.serve.hub import Hub
from rtubus.serve.pacing import Recent, paced
from rtubus.serve.values import Entry, Station

log = logging.getLogger("rtubus")

MAX_STREAMS = 64
HEARTBEAT = 15.0
EVENTS_A_TURN = 100

STATUSES: dict[type[Error], int] = {
    ReadOnly: 403,
    NotFound: 404,
    InvalidValue: 400,
    errors.ConfigError: 400,
    Overloaded: 503,
    errors.PortLost: 503,
    errors.NoReply: 504,
    errors.OutcomeUnknown: 504,
}
"""Any other failure is the device's: 502."""
FILES = {
    "": ("page/index.html", "text/html; charset=utf-8"),
    "status.css": ("page/status.css", "text/css; charset=utf-8"),
    "status.js": ("page/status.js", "text/javascript; charset=utf-8"),
    "openapi.json": ("openapi.json", "application/json"),
}
POLICY = {
    "content-security-policy": "default-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
}

Handler = Callable[..., Awaitable[Response]]


class Api:
    def __init__(self, hub: Hub, access: Access, gateway_answers: Mapping[str, int]) -> None:
        self._hub, self._access = hub, access
        self._metrics = metrics.Metrics(hub, gateway_answers)
        self._statistics = Recent(self._render_statistics)
        self._health = Recent(self._render_health)
        self._streams = 0
        self.routes: dict[str, dict[str, Handler]] = {
            "/health": {"GET": lambda request: self._health.get()},
            "/metrics": {"GET": self._get_metrics},
            "/api/statistics": {"GET": lambda request: self._statistics.get()},
            "/api/events": {"GET": self._get_events},
            "/api/values": {"GET": self._get_all_values},
            "/api/devices": {"GET": self._get_devices},
            "/api/devices/{device}": {"GET": self._get_device},
            "/api/devices/{device}/points": {"GET": self._get_points},
            "/api/devices/{device}/values": {"GET": self._get_values},
            "/api/devices/{device}/values/{point}": {"GET": self._get_value, "PUT": self._put},
        }
        for name, (path, content_type) in FILES.items():
            body = files("rtubus.serve.http").joinpath(path).read_bytes()
            response = Response(body, content_type=content_type, headers=POLICY)
            self.routes[f"/{name}"] = {"GET": partial(_fixed, response)}

    async def answer(self, request: Request) -> Response:
        try:
            self._access.check(request)
            handler, names = self._route(request)
            return await handler(request, *names)
        except Rejected as rejected:
            return rejected.response
        except Error as error:
            return Response(to_json(describe(error)), STATUSES.get(type(error), 502))
        except Exception:
            log.exception("a request from %s failed", request.peer)
            return Rejected(500, "internal", "the service's log has the details").response

    def _route(self, request: Request) -> tuple[Handler, list[str]]:
        pattern, names = list(request.path), []
        if pattern[:2] == ["api", "devices"]:
            names = pattern[2:5:2]
            pattern[2:5:2] = ["{device}", "{point}"][: len(names)]
        methods = self.routes.get("/" + "/".join(pattern))
        if methods is None or any("/" in part for part in pattern):
            raise NotFound("there is no such route; /openapi.json lists them")
        handler = methods.get("GET" if request.method == "HEAD" else request.method)
        if handler is None:
            allowed = ", ".join(methods)
            raise Rejected(405, "bad_method", f"this route takes {allowed}", {"allow": allowed})
        return handler, names

    async def _render_health(self) -> Response:
        health = views.health(self._hub.stations.values(), await self._hub.statistics.get())
        return Response(to_json(health), 503 if health["status"] == "down" else 200)

    async def _render_statistics(self) -> Response:
        buses = []
        for bus in (await self._hub.statistics.get()).values():
            units = await paced(lambda unit: to_json(views.unit(unit)), bus.units.values())
            rest = to_json({name: each for name, each in vars(bus).items() if name != "units"})
            buses.append(b'%s,"units":[%s]}' % (rest[:-1], b",".join(units)))
        return _listing("buses", buses)

    async def _get_metrics(self, request: Request) -> Response:
        return Response(await self._metrics.render(), content_type=metrics.CONTENT_TYPE)

    async def _get_devices(self, request: Request) -> Response:
        statistics = await self._hub.statistics.get()
        stations = self._hub.stations.values()
        devices = await paced(lambda each: to_json(views.device(each, statistics)), stations)
        return _listing("devices", devices)

    async def _get_device(self, request: Request, device: str) -> Response:
        station = self._hub.station(device)
        return Response(to_json(views.device(station, await self._hub.statistics.get())))

    async def _get_points(self, request: Request, device: str) -> Response:
        points = self._hub.station(device).device.profile.points.values()
        return Response(to_json({"points": [views.point(point) for point in points]}))

    async def _get_all_values(self, request: Request) -> Response:
        _check_query(request, "device", "point")
        wanted = self._filter(request)

        def render(station: Station) -> bytes:
            now = anyio.current_time()
            return to_json([each.as_json(now) for each in station.polled() if wanted(each)])[1:-1]

        await self._hub.catch_up()
        return _listing("values", await paced(render, self._hub.stations.values()))

    async def _get_values(self, request: Request, device: str) -> Response:
        _check_query(request, "point", "max_age")
        station = self._hub.station(device)
        points = list(dict.fromkeys(request.query.get("point", station.periods)))
        return Response(to_json({"values": await self._read(request, station, points)}))

    async def _get_value(self, request: Request, device: str, point: str) -> Response:
        _check_query(request, "max_age")
        (value,) = await self._read(request, self._hub.station(device), [point])
        return Response(to_json(value))

    async def _read(self, request: Request, station: Station, points: list[str]) -> list[object]:
        keys = [self._hub.key(station, point) for point in points]
        entries = await self._hub.read(station, keys, _max_age(request))
        now = anyio.current_time()
        return [
            entry.as_json(now) | {"point": point}
            for point, entry in zip(points, entries, strict=True)
        ]

    async def _put(self, request: Request, device: str, point: str) -> Response:
        hub, source, what = self._hub, str(request.peer), f"{device!r:.100} {point!r:.100}"
        try:
            if hub.allow_writes:
                self._access.check_write(request)
        except (Rejected, ReadOnly):
            hub.log_write("http", source, what, ReadOnly("no valid token came with it"))
            raise
        try:
            _check_query(request)
            fields = parse_body(request.body)
            label, command, station = id_of(fields), command_of(fields), hub.station(device)
        except Error as error:
            hub.log_write("http", source, what, error)
            raise
        result = await hub.write("http", source, station, point, command)
        return Response(to_json({**label, "result": result}))

    async def _get_events(self, request: Request) -> Response:
        _check_query(request, "device", "point")
        if self._streams >= MAX_STREAMS:
            raise Overloaded(f"{MAX_STREAMS} event streams are open already")
        stream = partial(self._send_events, self._filter(request))
        return Response(content_type="text/event-stream", stream=stream)

    async def _send_events(self, wanted: Callable[[Entry], bool], send: Send) -> None:
        self._streams += 1
        try:
            with self._hub.feed() as feed:
                beat = anyio.current_time()
                while True:
                    entries = []
                    with anyio.CancelScope(deadline=beat):
                        entries = await feed.get(EVENTS_A_TURN)
                    now = anyio.current_time()
                    events = [to_json(each.as_json(now)) for each in entries if wanted(each)]
                    if events or now >= beat:
                        await send(b"".join(b"data: %s\n\n" % each for each in events) or b":\n\n")
                        beat = now + HEARTBEAT
        finally:
            self._streams -= 1

    def _filter(self, request: Request) -> Callable[[Entry], bool]:
        """Which polled values the `device` and `point` parameters ask for."""
        hub = self._hub
        stations = set(map(hub.station, request.query.get("device", hub.stations)))
        if "point" not in request.query:
            return lambda entry: entry.station in stations
        keys = set()
        for point in set(request.query["point"]):
            found = {(each, each.key(point)) for each in stations if point in each.device.profile}
            if not any(key in station.periods for station, key in found):
                raise NotFound(f"none of these devices polls a point {point!r}")
            keys |= found
        return lambda entry: (entry.station, entry.reading.point) in keys


async def _fixed(response: Response, request: Request) -> Response:
    return response


def _listing(name: str, items: list[bytes]) -> Response:
    return Response(b'{"%s":[%s]}' % (name.encode(), b",".join(filter(None, items))))


def _check_query(request: Request, *known: str) -> None:
    """A misspelt `max_age` must not pass an old value off as a fresh one."""
    if unknown := request.query.keys() - known:
        takes = " and ".join(known) or "none"
        raise InvalidValue(f"there is no parameter {min(unknown)!r}; this route takes {takes}")


def _max_age(request: Request) -> float | None:
    if "max_age" not in request.query:
        return None
    text = request.query["max_age"][-1]
    try:
        max_age = float(text)
    except ValueError:
        max_age = math.nan
    if not max_age >= 0:
        raise InvalidValue(f"max_age is a number of seconds, 0 for a fresh value, not {text!r}")
    return max_age
