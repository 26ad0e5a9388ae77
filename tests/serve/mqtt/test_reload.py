from contextlib import asynccontextmanager

import pytest
from anyio.from_thread import start_blocking_portal

from rtubus.plant import open_plant
from rtubus.record import History
from rtubus.serve.mqtt import connection
from rtubus.serve.opening import open_service
from rtubus.serve.settings import ControlSettings, RecordSettings, ServiceSettings
from rtubus.sim import Controller, Line
from tests.support.brokers import Relay, forwarded
from tests.support.cli import invoke
from tests.support.records import everything
from tests.support.service import eventually


@pytest.mark.parametrize("cut", [False, True], ids=["connected", "half-open"])
def test_a_reload_clears_what_it_removes_and_the_record_follows(
    broker, host, tmp_path, monkeypatch, cut
):
    monkeypatch.setattr(connection, "KEEPALIVE", 1 if cut else 15)
    port = host.pty(Line([Controller(unit, "km5") for unit in (1, 2, 3)], baud=38400)).name
    plant, record = tmp_path / "plant.toml", RecordSettings(path=tmp_path / "record.db")

    def declare(**polls):
        plant.write_text(
            f'[[bus]]\nport = "{port}"\nbaud = 38400\ntimeout = 1\nallowance = 0.1\n'
            + "".join(
                f'[[bus.device]]\nname = "{name}"\nunit = {name[-1]}\nprofile = "km5"\n'
                f"poll = [{{ points = {points}, every = 0.1 }}]\n"
                for name, points in polls.items()
            )
        )
        topics = [f"value/{name}/{point}" for name, points in polls.items() for point in points]
        topics += ["status", *(f"status/{name}" for name in polls)]
        return {f"rtubus/{each}" for each in topics}

    @asynccontextmanager
    async def service(link):
        control = ControlSettings(plant_file=str(plant))
        settings = ServiceSettings(mqtt=broker.settings(link.port), record=record, control=control)
        async with open_plant(plant) as running, open_service(running, settings):
            yield

    before = declare(oven1=["pv", "setpoint"], oven2=["pv"])
    with (
        Relay(broker.port) as link,
        broker.watch() as payloads,
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(service(link)),
    ):
        eventually(lambda: broker.retained() == before)
        after = declare(oven1=["pv"], oven3=["power"])
        if cut:
            link.cut()
        invoke("reload", plant)
        eventually(lambda: "oven3" in {row["device"] for row in forwarded(payloads)})
        eventually(lambda: broker.retained() == after)
    events = everything(History(record.path).events)[1:-1]
    assert sorted((each.kind, each.device, each.point) for each in events) == [
        ("removed", "oven1", "setpoint"),
        ("removed", "oven2", "pv"),
    ]
