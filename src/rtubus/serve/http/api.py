"""The routes. openapi.json, beside this file, describes them."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from importlib.resources import files

import anyio

from rtubus import errors
from rtubus.errors import Error, InvalidValue, Overloaded
from rtubus.record import History, RecordError
from rtubus.serve.commands import (
    NotFound,
    ReadOnly,
    command_of,
    describe,
    id_of,
    kind_of,
    parse_body,
    to_json,
)
from rtubus.serve.http import metrics, views
from rtubus.serve.http.access import Access
from rtubus.serve.http.events import Events
from rtubus.serve.http.history import HistoryRoutes
from rtubus.serve.http.messages import Rejected, Request, Response, listing
from rtubus.serve.http.overview import Overview
from rtubus.serve.http.queries import check_query, filter_of, max_age_of, stations_of
from rtubus.serve.hub import Hub
from rtubus.serve.overtaking import Abandoned, client_left
from rtubus.serve.pacing import paced
from rtubus.serve.values import Station

log = logging.getLogger("rtubus")

STATUSES: dict[type[Error], int] = {
    ReadOnly: 403,
    NotFound: 404,
    Abandoned: 409,
    InvalidValue: 400,
    errors.ConfigError: 400,
    Overloaded: 503,
    RecordError: 503,
    errors.PortLost: 503,
    errors.NoReply: 504,
    errors.OutcomeUnknown: 504,
}
"""Any other failure is the device's: 502."""
SCRIPT = "text/javascript; charset=utf-8"
FILES = {
    "": ("page/index.html", "text/html; charset=utf-8"),
    "status.css": ("page/status.css", "text/css; charset=utf-8"),
    **{f"{name}.js": (f"page/{name}.js", SCRIPT) for name in ("dom", "plant", "trend", "device")},
    "status.js": ("page/status.js", SCRIPT),
    "openapi.json": ("openapi.json", "application/json"),
}
POLICY = {
    "content-security-policy": "default-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
}

Handler = Callable[..., Awaitable[Response]]


class Api:
    """`history` is the record's, if one is kept. For `detail`, see `Metrics`."""

    def __init__(
        self,
        hub: Hub,
        access: Access,
        gateway_answers: Mapping[str, int],
        history: History | None = None,
        detail: str = "all",
    ) -> None:
        self._hub, self._access = hub, access
        self._metrics = metrics.Metrics(hub, gateway_answers, detail)
        statistics, health = hub.recent(self._render_statistics), hub.recent(self._render_health)
        record = HistoryRoutes(history)
        self.routes: dict[str, dict[str, Handler]] = {
            "/health": {"GET": lambda request: health.get()},
            "/metrics": {"GET": self._get_metrics},
            "/api/statistics": {"GET": lambda request: statistics.get()},
            "/api/overview": {"GET": Overview(hub).get},
            "/api/events": {"GET": Events(hub).get},
            "/api/history": {"GET": record.get_readings},
            "/api/history/events": {"GET": record.get_events},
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

    def recall(self, request: Request) -> Response | None:
        """The answer to the commonest request, for one value, if that is in memory. Anything else
        takes `answer`, and so does saying what is wrong."""
        match request.path:
            case ["api", "devices", device, "values", point] if request.method == "GET":
                station = self._hub.stations.get(device)
            case _:
                return None
        if station is None or point not in station.periods:
            return None
        try:
            self._access.check(request)
            check_query(request, "max_age")
            now = anyio.current_time()
            entry = station.current(point, now, max_age_of(request))
        except (Rejected, Error):
            return None
        return None if entry is None else Response(to_json(entry.as_json(now)))

    async def answer(self, request: Request) -> Response:
        try:
            self._access.check(request)
            handler, names = self._route(request)
            return await handler(request, *names)
        except Rejected as rejected:
            return rejected.response
        except Error as error:
            return Response(to_json(describe(error)), STATUSES.get(kind_of(error), 502))
        except Exception:
            log.exception("a request from %s failed", request.peer)
            return Rejected(500, "internal", "the service's log has the details").response

    def abandon(self, request: Request) -> None:
        """The request's connection ended before its turn."""
        match request.path:
            case ["api", "devices", device, "values", point] if request.method == "PUT":
                self._log_refusal(request, device, point, client_left())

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
            allowed = ", ".join([*methods, "HEAD"])
            raise Rejected(405, "bad_method", f"this route takes {allowed}", {"allow": allowed})
        return handler, names

    async def _render_health(self) -> Response:
        health = views.health(self._hub)
        return Response(to_json(health), 503 if health["status"] == "down" else 200)

    async def _render_statistics(self) -> Response:
        buses = await paced(
            lambda bus: to_json({**vars(bus), "units": list(map(views.unit, bus.units.values()))}),
            (await self._hub.statistics.get()).values(),
        )
        return listing("buses", buses)

    async def _get_metrics(self, request: Request) -> Response:
        return Response(await self._metrics.render(), content_type=metrics.CONTENT_TYPE)

    async def _get_devices(self, request: Request) -> Response:
        stations = self._hub.stations.values()
        return listing("devices", await paced(lambda each: to_json(views.device(each)), stations))

    async def _get_device(self, request: Request, device: str) -> Response:
        return Response(to_json(views.device(self._hub.station(device))))

    async def _get_points(self, request: Request, device: str) -> Response:
        points = self._hub.station(device).device.profile.points.values()
        return Response(to_json({"points": [views.point(point) for point in points]}))

    async def _get_all_values(self, request: Request) -> Response:
        wanted = filter_of(self._hub, request)

        def render(station: Station) -> bytes:
            now = anyio.current_time()
            return to_json([each.as_json(now) for each in filter(wanted, station.polled())])[1:-1]

        await self._hub.catch_up()
        return listing("values", await paced(render, stations_of(self._hub, request)))

    async def _get_values(self, request: Request, device: str) -> Response:
        check_query(request, "point", "max_age")
        station = self._hub.station(device)
        points = list(dict.fromkeys(request.query.get("point", station.periods)))
        return Response(to_json({"values": await self._read(request, station, points)}))

    async def _get_value(self, request: Request, device: str, point: str) -> Response:
        check_query(request, "max_age")
        (value,) = await self._read(request, self._hub.station(device), [point])
        return Response(to_json(value))

    async def _read(self, request: Request, station: Station, points: list[str]) -> list[object]:
        keys = [self._hub.key(station, point) for point in points]
        entries = await self._hub.read(station, keys, max_age_of(request))
        now = anyio.current_time()
        return [
            entry.as_json(now) | {"point": point}
            for point, entry in zip(points, entries, strict=True)
        ]

    async def _put(self, request: Request, device: str, point: str) -> Response:
        hub, source = self._hub, str(request.peer)
        try:
            if hub.allow_writes:
                self._access.check_write(request)
        except (Rejected, ReadOnly):
            self._log_refusal(request, device, point, ReadOnly("no valid token came with it"))
            raise
        try:
            check_query(request)
            fields = parse_body(request.body)
            label, command, station = id_of(fields), command_of(fields), hub.station(device)
        except Error as error:
            self._log_refusal(request, device, point, error)
            raise
        result = await hub.write("http", source, station, point, command, request.arrival)
        return Response(to_json({**label, "result": result}))

    def _log_refusal(self, request: Request, device: str, point: str, error: Error) -> None:
        self._hub.log_write(
            "http",
            str(request.peer),
            f"{device!r:.100} {point!r:.100}",
            error,
            device=device,
            point=point,
        )


async def _fixed(response: Response, request: Request) -> Response:
    return response
