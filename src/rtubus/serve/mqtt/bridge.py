"""The service's MQTT interface: one client, and the three kinds of traffic that share it."""

import anyio

from rtubus.serve.hub import Hub
from rtubus.serve.mqtt.client import BrokerClient
from rtubus.serve.mqtt.forwarding import Forwarder
from rtubus.serve.mqtt.orders import Orders
from rtubus.serve.mqtt.state import StatePublisher
from rtubus.serve.mqtt.topics import topic
from rtubus.serve.observers import Condition, Figure
from rtubus.serve.recording import Recorder
from rtubus.serve.settings import MqttSettings


class Bridge:
    def __init__(self, hub: Hub, settings: MqttSettings, recorder: Recorder | None) -> None:
        self._hub, self._prefix = hub, settings.prefix
        self._client = client = BrokerClient(settings)
        self._state = StatePublisher(hub, client, settings)
        self._forwarders: list[Forwarder] = []
        if recorder is not None:
            history, writer = recorder.history, recorder.writer
            readings, events = topic(self._prefix, "record"), topic(self._prefix, "events")
            self._forwarders = [
                Forwarder(client, readings, "readings", history.readings, lambda: writer.readings),
                Forwarder(client, events, "events", history.events, lambda: writer.events),
            ]

    async def run(self) -> None:
        async with anyio.create_task_group() as outer:
            outer.start_soon(self._client.run)
            try:
                async with anyio.create_task_group() as group:
                    orders = Orders(self._hub, self._client, self._prefix, group)
                    for forwarder in self._forwarders:
                        group.start_soon(forwarder.run)
                    try:
                        await self._state.run()
                    finally:
                        orders.stop()
            finally:
                await self._client.leave()

    def condition(self) -> Condition:
        client, state, summary = self._client, self._state, self._client.summary
        figures = [
            Figure("connected", "Whether the broker is connected.", int(bool(client.connection))),
            Figure("connections_total", "Connections that the broker took.", client.connections),
            Figure("values_total", "Values published.", state.published),
            Figure("merged_total", "Changes that gave way to a later one.", state.merged),
        ]
        if self._forwarders:
            backlog = sum(each.backlog for each in self._forwarders)
            skipped = sum(each.skipped for each in self._forwarders)
            figures += [
                Figure("backlog", "Stored readings and events that the broker lacks.", backlog),
                Figure("skipped_total", "Those that can never be forwarded.", skipped),
            ]
            summary += f"; {backlog:,} stored readings and events to forward"
        if state.merged:
            summary += f"; {state.merged:,} changes gave way to later ones"
        return Condition(client.problem, summary, figures)
