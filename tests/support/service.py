"""A service in a thread of its own, on simulated lines, and plain clients for it."""

import json
import socket
import struct
import time
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from ipaddress import ip_network
from types import SimpleNamespace

import anyio
import httpx
from anyio.from_thread import start_blocking_portal

from rtubus.cli.simulation import simulated_line
from rtubus.plant import open_plant
from rtubus.plant.model import Plant, PlantBus, PlantDevice, PlantPoll
from rtubus.profiles import load_profile
from rtubus.serve.http.access import Access
from rtubus.serve.http.api import Api
from rtubus.serve.http.parser import Parser
from rtubus.serve.hub import Hub
from rtubus.serve.opening import open_service
from rtubus.serve.settings import (
    Address,
    GatewayPort,
    GatewaySettings,
    HttpSettings,
    ServiceSettings,
)
from rtubus.sim import Host

ANY_PORT = Address("127.0.0.1", 0)
TOKEN = "a-token-for-the-tests"
HTTP = HttpSettings(address=ANY_PORT, token=TOKEN)
RARELY = 3600
"""A period with which the only poll is the first, so that every later frame is a client's."""


def device(name, unit, profile="km5", points=("pv", "setpoint"), every=RARELY):
    polls = (PlantPoll(points=points, every=every),) if points else ()
    return PlantDevice(
        name=name, unit=unit, profile=load_profile(profile), polls=polls, latency=0.001
    )


def bus(name, *devices, port="simulated", baud=38400, timeout=1.0, **options):
    """The fixed timeout is long, so that a busy machine does not lose replies."""
    options = {"timeout": timeout, "allowance": 0.1, **options}
    return PlantBus(name=name, port=port, baud=baud, options=options, devices=devices)


def eventually(check, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.01)
    return result


@contextmanager
def serving(*buses, backend="asyncio", prepare=None, http=HTTP, **settings):
    """Gives `lines` by bus, `sims` by device, `doors`, an HTTP `client`, `gateways`, and `reload`,
    which takes new forms of the buses.

    Each `pv` starts at 20 plus the unit. `prepare(sims, lines)` runs before the first poll.
    """
    lines, sims, played = {}, {}, []
    with ExitStack() as stack:
        host = stack.enter_context(Host())
        for each in buses:
            if each.port == "simulated":
                lines[each.name] = line = simulated_line(each)
                for declared, sim in zip(each.devices, line.devices, strict=True):
                    sims[declared.name] = sim
                    sim.set("pv", 20 + sim.unit)
                each = replace(each, port=host.pty(line).name)
            played.append(each)
        if prepare:
            prepare(sims, lines)

        plants = []

        @asynccontextmanager
        async def service():
            async with (
                open_plant(Plant(buses=tuple(played)), wait_for_port=True) as running,
                open_service(running, ServiceSettings(http=http, **settings)) as doors,
            ):
                plants.append(running)
                yield doors

        def reload(*buses):
            ports = {each.name: each.port for each in played}
            buses = tuple(replace(each, port=ports[each.name]) for each in buses)
            return portal.call(plants[0].reload, Plant(buses=buses))

        portal = stack.enter_context(start_blocking_portal(backend))
        doors = stack.enter_context(portal.wrap_async_context_manager(service()))
        url = doors[0].address
        client = httpx.Client(base_url=url, timeout=30, verify=False, trust_env=False)
        stack.enter_context(client)
        polled = sum(len(poll.points) for each in buses for d in each.devices for poll in d.polls)
        eventually(lambda: len(client.get("/api/values").json()["values"]) == polled)
        gateways = [Address.parse(door.address) for door in doors if door.kind == "modbus-tcp"]
        address = Address("127.0.0.1", client.base_url.port)
        yield SimpleNamespace(
            host=host,
            lines=lines,
            sims=sims,
            doors=doors,
            client=client,
            address=address,
            gateways=gateways,
            reload=reload,
        )


@contextmanager
def serving_gateway(
    *buses, writers=("127.0.0.1",), ports=(None,), mappings=(), max_age=RARELY, **options
):
    """Gives the service and a client of its first port. The lines' logs start empty."""
    settings = GatewaySettings(
        ports=tuple(GatewayPort(ANY_PORT, name) for name in ports),
        mappings=mappings,
        max_age=max_age,
        writers=tuple(map(ip_network, writers)),
    )
    options.setdefault("allow_writes", True)
    with (
        serving(*buses, gateway=settings, **options) as service,
        ModbusClient(service.gateways[0]) as client,
    ):
        for line in service.lines.values():
            with service.host.paused():
                line.clear_log()
        yield service, client


@asynccontextmanager
async def virtual_service(*buses, prepare=None, metrics="all"):
    """A hub and its routes with no sockets, for virtual time. Gives `hub`, `lines`, `sims`, and
    `get`, which answers a URL with its JSON or its text."""
    lines = {each.name: simulated_line(each) for each in buses}
    sims = {
        declared.name: sim
        for each in buses
        for declared, sim in zip(each.devices, lines[each.name].devices, strict=True)
    }
    if prepare:
        prepare(sims, lines)

    async def get(url):
        parser = Parser(ANY_PORT)
        parser.feed(b"GET %s HTTP/1.0\r\n\r\n" % url.encode())
        response = await api.answer(parser.requests[0])
        is_json = response.content_type == "application/json"
        return json.loads(response.body) if is_json else response.body.decode()

    async with (
        open_plant(Plant(buses=buses), ports=lines) as plant,
        plant.poll(lasting=True) as stream,
        anyio.create_task_group() as group,
    ):
        hub = Hub(plant, stream, allow_writes=True)
        api = Api(hub, Access(HTTP, ANY_PORT), {}, detail=metrics)
        group.start_soon(hub.run)
        yield SimpleNamespace(hub=hub, lines=lines, sims=sims, get=get)
        group.cancel_scope.cancel()


def exchange(address, data):
    """All that comes back to a client that sends `data` and then ends its sending."""
    with socket.create_connection(address, timeout=30) as client:
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        return client.makefile("rb").read()


def adu(unit, pdu, transaction=1):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


def pdu(function, *words):
    return struct.pack(f">B{len(words)}H", function, *words)


class ModbusClient:
    def __init__(self, address):
        self.socket = socket.create_connection(address, timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._file.close()
        self.socket.close()

    def reply(self):
        """The next (transaction, unit, pdu), or None once the gateway has hung up."""
        if not (header := self._file.read(7)):
            return None
        transaction, protocol, length, unit = struct.unpack(">HHHB", header)
        assert protocol == 0
        return transaction, unit, self._file.read(length - 1)

    def ask(self, unit, request):
        self.socket.sendall(adu(unit, request, 0x1234))
        transaction, answering, reply = self.reply()
        assert (transaction, answering) == (0x1234, unit)
        return reply

    def read(self, unit, address, count=1):
        reply = self.ask(unit, pdu(3, address, count))
        assert reply[:2] == bytes([3, 2 * count]), reply.hex()
        return list(struct.unpack(f">{count}H", reply[2:]))

    def exception(self, unit, request):
        reply = self.ask(unit, request)
        assert reply[0] == request[0] | 0x80, reply.hex()
        return reply[1]
