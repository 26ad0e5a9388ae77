"""The service's end: listening, admitting, and answering each connection's calls in turn."""

import logging
import os
import socket

import anyio
from anyio.abc import ObjectSendStream, TaskGroup

from rtubus.errors import Error, Overloaded
from rtubus.serve.control import names
from rtubus.serve.control.messages import PROTOCOL, Channel, Message, pack_error
from rtubus.serve.control.peers import Peer, group_number
from rtubus.serve.control.session import Session
from rtubus.serve.control.visits import Visits
from rtubus.serve.hub import Hub

log = logging.getLogger("rtubus")

MAX_CONNECTIONS = 256
IDLE_TIMEOUT = 60.0
"""A command that says nothing for so long, as after Ctrl-Z, is dropped and gives up its device."""
RENAME_PERIOD = 5.0
"""How often the ports' names are looked up again. Replugging an adapter can change one."""

Call = tuple[Message, anyio.CancelScope]


class Control:
    """Listens from the moment that it is made, and answers once `run` runs.

    `plant_file` is what a reload reads. The members of `group` are admitted, beside the service's
    own user and root.
    """

    def __init__(self, hub: Hub, plant_file: str | None, group: str | None) -> None:
        self._hub, self._visits = hub, Visits(hub)
        self._plant_file = plant_file and os.path.abspath(plant_file)
        self._group_name, self._group = group, None if group is None else group_number(group)
        self._listeners: dict[str, socket.socket] = {}
        self._accepting: dict[str, anyio.CancelScope] = {}
        self._taken: set[str] = set()
        self._connections = 0
        self._tasks: TaskGroup
        self._listen(self._wanted())

    def close(self) -> None:
        for listener in self._listeners.values():
            listener.close()

    async def run(self) -> None:
        async with anyio.create_task_group() as self._tasks:
            while True:
                self._rename()
                await anyio.sleep(RENAME_PERIOD)

    def _wanted(self) -> dict[str, str]:
        """Each socket's name, and what it is named after."""
        if not names.AVAILABLE:
            return {}
        wanted = {names.port_socket(bus.port): bus.port for bus in self._hub.buses.values()}
        if self._plant_file:
            wanted |= dict.fromkeys(names.plant_sockets(self._plant_file), self._plant_file)
        return wanted

    def _listen(self, wanted: dict[str, str]) -> None:
        for name in wanted.keys() - self._listeners.keys():
            try:
                self._listeners[name] = socket.create_server(
                    name,
                    family=socket.AF_UNIX,
                    backlog=MAX_CONNECTIONS,
                )
            except OSError as error:
                if name not in self._taken:
                    reason = os.strerror(error.errno or 0)
                    log.warning(
                        "commands for %s cannot reach this service: %s", wanted[name], reason
                    )
                self._taken.add(name)

    def _rename(self) -> None:
        wanted = self._wanted()
        self._listen(wanted)
        for name in self._accepting.keys() - wanted.keys():
            self._accepting[name].cancel()
        for name in self._listeners.keys() - self._accepting.keys():
            self._accepting[name] = anyio.CancelScope()
            self._tasks.start_soon(self._accept, name)

    async def _accept(self, name: str) -> None:
        with self._listeners[name] as listener, self._accepting[name]:
            listener.setblocking(False)
            while True:
                await anyio.wait_readable(listener)
                try:
                    self._tasks.start_soon(self._attend, listener.accept()[0])
                except BlockingIOError:
                    pass
                except OSError as error:
                    log.error("cannot take a command: %s", error.strerror)
                    await anyio.sleep(1)
        del self._listeners[name], self._accepting[name]

    async def _attend(self, sock: socket.socket) -> None:
        self._connections += 1
        try:
            with sock:
                channel, peer = Channel(sock), Peer.of(sock)
                if refusal := self._refusal(peer):
                    log.warning("control %s: %s", peer, refusal)
                    channel.post({"id": 0, "error": pack_error(refusal)})
                else:
                    channel.post({"id": 0, "result": PROTOCOL})
                    await self._converse(channel, peer)
        except* OSError:
            pass  # the command has left, or has been silent for too long
        except* Exception:
            log.exception("a command's connection failed")
        finally:
            self._connections -= 1

    def _refusal(self, peer: Peer) -> Error | None:
        if not peer.is_admitted(self._group):
            others = f"the group {self._group_name}" if self._group_name else "its --control-group"
            return Error(
                f"the service does not admit {peer.user}: it takes commands from its own user, "
                f"root and {others}"
            )
        if self._connections > MAX_CONNECTIONS:
            return Overloaded(f"the service is busy with {MAX_CONNECTIONS} commands")
        return None

    async def _converse(self, channel: Channel, peer: Peer) -> None:
        session = Session(self._hub, self._visits, peer, self._reload)
        arrived, calls = anyio.create_memory_object_stream[Call](8)
        with arrived, calls:
            async with anyio.create_task_group() as group:
                group.start_soon(_hear, channel, arrived)
                try:
                    while True:
                        with anyio.fail_after(IDLE_TIMEOUT):
                            call, scope = await calls.receive()
                        with scope:
                            reply = await _answer(session, call, channel)
                            with anyio.fail_after(IDLE_TIMEOUT):
                                await channel.send({"id": call.get("id"), **reply})
                finally:
                    await session.close()

    async def _reload(self, peer: Peer) -> str:
        if self._plant_file is None:
            raise Error("the service was not started from a plant file")
        try:
            changes = await self._hub.reload(self._plant_file)
        except Error as error:
            log.warning("control %s: the reload failed, and nothing changed: %s", peer, error)
            raise
        finally:
            self._rename()
        log.info("control %s: reloaded: %s", peer, " ".join(str(changes).splitlines()))
        return str(changes)


async def _hear(channel: Channel, arrived: ObjectSendStream[Call]) -> None:
    """Goes on listening during a call, so that the command's death cancels it at once."""
    scope = anyio.CancelScope()
    while True:
        message = await channel.receive()
        if message.get("cancel"):
            scope.cancel()
        else:
            await arrived.send((message, scope := anyio.CancelScope()))


async def _answer(session: Session, call: Message, channel: Channel) -> Message:
    session.progress = lambda *words: channel.post({"id": call["id"], "progress": words})
    try:
        return {"result": await session.answer(call["call"], call["arguments"])}
    except Error as error:
        return {"error": pack_error(error)}
