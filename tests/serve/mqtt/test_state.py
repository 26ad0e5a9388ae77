import signal
import threading

import anyio
import pytest

from rtubus import ConfigError
from rtubus.serve.mqtt import connection, state
from tests.support.brokers import OVENS, metric, polled, values
from tests.support.cli import started
from tests.support.service import eventually, serving


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_changes_beyond_the_deadband_are_published(broker, backend):
    settings = broker.settings(deadbands=((None, 5),))
    with broker.watch() as payloads:
        with serving(OVENS, mqtt=settings, backend=backend) as service:
            eventually(lambda: values(payloads))
            for value in (23, 25, 26, 22, "overrange"):
                polled(service, value)
            service.sims["oven"].set("setpoint", 1)
            eventually(lambda: None in values(payloads))
            eventually(lambda: 1 in values(payloads, "rtubus/value/oven/setpoint"))
        assert values(payloads) == [21, 26, None]
        assert payloads("rtubus/status/oven") == ["online"]
        eventually(lambda: payloads("rtubus/status") == ["online", "offline"])


def test_what_does_not_change_is_refreshed(broker):
    with broker.watch() as payloads, serving(OVENS, mqtt=broker.settings(refresh=0.1)):
        eventually(lambda: values(payloads)[:3] == [21] * 3)


def test_polling_outlasts_the_broker_and_the_state_returns_with_it(broker):
    with serving(OVENS, mqtt=broker.settings()) as service:
        with broker.watch() as payloads:
            eventually(lambda: values(payloads))
        broker.signal(signal.SIGSTOP)
        polled(service, 30)
        broker.stop()
        polled(service, 40)
        broker.start()
        with broker.watch() as payloads:
            assert set(eventually(lambda: values(payloads))) == {40}
            eventually(lambda: payloads("rtubus/value/oven/setpoint"))
            assert eventually(lambda: payloads("rtubus/status")) == ["online"]


def test_changes_that_an_outage_merges_are_counted(stopped_broker):
    with serving(OVENS, mqtt=stopped_broker.settings()) as service:
        for value in 30, 21, 32:
            polled(service, value)
        stopped_broker.start()
        with stopped_broker.watch() as payloads:
            assert set(eventually(lambda: values(payloads))) == {32}
        assert metric(service, "mqtt_merged_total") == 3


def test_on_a_stalled_link_each_change_is_published_or_counted(broker, monkeypatch, caplog):
    monkeypatch.setattr(state, "MOST_WAITING", 0)
    flowing, drain = threading.Event(), connection.Connection.drain

    async def drain_slowly(self):
        """As when the system's buffers are full, which would take megabytes."""
        while not flowing.is_set():
            await anyio.sleep(0.01)
        await drain(self)

    monkeypatch.setattr(connection.Connection, "drain", drain_slowly)
    with broker.watch() as payloads, serving(OVENS, mqtt=broker.settings()) as service:
        eventually(lambda: payloads("rtubus/status"))
        for value in range(30, 42):
            polled(service, value)
        flowing.set()
        eventually(lambda: 41 in values(payloads))
        merged = metric(service, "mqtt_merged_total")
        assert merged > 0
        assert len({21, *range(30, 42)} - set(values(payloads))) == merged
    assert caplog.text.count("give way to later ones") == 1


def test_the_will_reports_a_host_that_died(broker, tmp_path):
    plant = tmp_path / "plant.toml"
    plant.write_text(
        f'[[bus]]\nport = "{tmp_path}/missing"\n'
        '[[bus.device]]\nname = "oven"\nunit = 1\nprofile = "km5"\n'
    )
    url = f"mqtt://127.0.0.1:{broker.port}"
    with broker.watch() as payloads, started("serve", plant, "--mqtt", url) as process:
        eventually(lambda: payloads("rtubus/status/oven") == ["offline"])
        process.kill()
        eventually(lambda: payloads("rtubus/status") == ["online", "offline"])


@pytest.mark.parametrize("deadband", [("pvv", 1), ("Pb", 1), (None, -1)])
def test_a_deadband_that_could_do_nothing_is_refused(stopped_broker, deadband):
    settings = stopped_broker.settings(deadbands=(deadband,))
    with pytest.raises(ConfigError, match="deadband"), serving(OVENS, mqtt=settings):
        pass
