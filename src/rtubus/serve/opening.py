"""Opening the service's interfaces on a running plant."""

from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial
from typing import Any, NamedTuple

from rtubus.plant import RunningPlant
from rtubus.serve.control.server import Control
from rtubus.serve.gateway import session
from rtubus.serve.gateway.answers import Gateway
from rtubus.serve.gateway.units import UnitTable
from rtubus.serve.http import server
from rtubus.serve.http.access import Access
from rtubus.serve.http.api import Api
from rtubus.serve.hub import Hub
from rtubus.serve.mqtt.bridge import Bridge
from rtubus.serve.recording import Recorder
from rtubus.serve.settings import ServiceSettings
from rtubus.serve.sockets import Listener
from rtubus.tasks import plain_task_group


class Interface(NamedTuple):
    """`kind` is "http", "modbus-tcp" or "mqtt". `scope` is a gateway's bus or the MQTT prefix."""

    kind: str
    address: str
    writable: bool
    scope: str | None = None


@asynccontextmanager
async def open_service(
    plant: RunningPlant, settings: ServiceSettings
) -> AsyncIterator[list[Interface]]:
    """Poll the plant and share it for the length of the block, under asyncio or trio."""
    interfaces, writes = [], settings.allow_writes
    async with AsyncExitStack() as stack:
        stream = await stack.enter_async_context(plant.poll(lasting=True))
        hub = Hub(plant, stream, allow_writes=writes)
        tasks: list[Callable[[], Coroutine[Any, Any, None]]] = [hub.run]
        recorder = None if settings.record is None else Recorder(hub, settings.record)
        answers: Counter[str] = Counter()
        if (http := settings.http) is not None:
            listener = stack.enter_context(closing(Listener(http.address)))
            history = None if recorder is None else recorder.history
            api = Api(hub, Access(http, listener.address), answers, history, http.metrics)
            tasks.append(partial(listener.serve, partial(server.serve, api)))
            interfaces.append(
                Interface("http", f"http://{listener.address}/", writes and bool(http.token))
            )
        if (gateway := settings.gateway) is not None:
            answers.update(cache=0, line=0, exception=0)
            for address, bus in gateway.ports:
                targets = UnitTable(hub, bus, gateway.mappings)
                listener = stack.enter_context(closing(Listener(address)))
                attend = partial(session.serve, Gateway(hub, gateway, targets, answers))
                tasks.append(partial(listener.serve, attend))
                writable = writes and bool(gateway.writers)
                interfaces.append(Interface("modbus-tcp", str(listener.address), writable, bus))
        if (mqtt := settings.mqtt) is not None:
            bridge = Bridge(hub, mqtt, recorder)
            hub.components["mqtt"] = bridge.condition
            tasks.append(bridge.run)
            interfaces.append(Interface("mqtt", str(mqtt.broker), writes, mqtt.prefix))
        if (control := settings.control) is not None:
            commands = Control(hub, control.plant_file, control.group)
            tasks.append(stack.enter_context(closing(commands)).run)
        if recorder is not None:  # last, so that a service that cannot start leaves no trace
            await stack.enter_async_context(recorder.recording())
            hub.components["record"] = recorder.condition
            tasks.append(recorder.run)
        async with plain_task_group() as group:
            for task in tasks:
                group.start_soon(task)
            yield interfaces
            group.cancel_scope.cancel()
