"""`/api/history`: pages of the record."""

from collections.abc import Callable
from typing import Any

import anyio

from rtubus.errors import InvalidValue, Overloaded
from rtubus.record import History, Page, Query
from rtubus.serve.commands import NotFound, to_json
from rtubus.serve.http.messages import Request, Response
from rtubus.serve.http.queries import check_query, parameter
from rtubus.serve.hub import PATIENCE
from rtubus.tasks import in_thread

QUERIES_AT_ONCE = 2
"""Each has a thread, which competes with the lines for the interpreter."""


class HistoryRoutes:
    """`history` is None for a service that keeps no record."""

    def __init__(self, history: History | None) -> None:
        self._history = history
        self._places = anyio.Semaphore(QUERIES_AT_ONCE)

    async def get_readings(self, request: Request) -> Response:
        query = _query(request, "every")
        if query.every is None:
            return await self._page("readings", History.readings, query)
        if query.newest_first:
            raise InvalidValue("intervals come oldest first, so every does not go with order")
        return await self._page("intervals", History.intervals, query)

    async def get_events(self, request: Request) -> Response:
        return await self._page("events", History.events, _query(request))

    async def _page(
        self, name: str, ask: Callable[[History, Query], Page[Any]], query: Query
    ) -> Response:
        if (history := self._history) is None:
            raise NotFound("the service keeps no record; --record FILE starts one")

        def render() -> bytes:
            page = ask(history, query)
            return to_json({name: [row._asdict() for row in page.rows], "next": page.next})

        with anyio.move_on_after(PATIENCE) as waiting:
            await self._places.acquire()
        if waiting.cancelled_caught:
            raise Overloaded(f"other queries have kept the record busy for {PATIENCE:g} s")
        try:
            return Response(await in_thread(render))
        finally:
            self._places.release()


def _query(request: Request, *more: str) -> Query:
    check_query(request, "device", "point", "since", "until", *more, "order", "limit", "after")
    if (order := parameter(request, "order") or "oldest") not in ("oldest", "newest"):
        raise InvalidValue(f"order is oldest or newest, not {order!r:.60}")
    return Query.parse(
        devices=request.query.get("device", ()),
        points=request.query.get("point", ()),
        since=parameter(request, "since"),
        until=parameter(request, "until"),
        every=parameter(request, "every"),
        after=parameter(request, "after"),
        limit=parameter(request, "limit"),
        newest_first=order == "newest",
    )
