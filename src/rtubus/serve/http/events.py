"""`/api/events`: readings as server-sent events."""

from collections.abc import Callable
from functools import partial

import anyio

from rtubus.errors import Overloaded
from rtubus.serve.commands import to_json
from rtubus.serve.http.messages import Request, Response, Send
from rtubus.serve.http.queries import filter_of
from rtubus.serve.hub import Hub
from rtubus.serve.values import Entry

MAX_STREAMS = 64
HEARTBEAT = 15.0
EVENTS_A_TURN = 500
UNBUFFERED = {"x-accel-buffering": "no"}
"""Otherwise nginx keeps events back until it has some kilobytes of them."""


class Events:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._streams = 0

    async def get(self, request: Request) -> Response:
        stream = partial(self._send, filter_of(self._hub, request))
        if self._streams >= MAX_STREAMS:
            raise Overloaded(f"{MAX_STREAMS} event streams are open already")
        return Response(content_type="text/event-stream", headers=UNBUFFERED, stream=stream)

    async def _send(self, wanted: Callable[[Entry], bool] | None, send: Send) -> None:
        self._streams += 1
        try:
            with self._hub.feed(wanted) as feed:
                await send(b":\n\n")
                while True:
                    entries = []
                    with anyio.move_on_after(HEARTBEAT):
                        entries = await feed.get(EVENTS_A_TURN)
                    now = anyio.current_time()
                    events = (b"data: %s\n\n" % to_json(each.as_json(now)) for each in entries)
                    await send(b"".join(events) or b":\n\n")
        finally:
            self._streams -= 1
