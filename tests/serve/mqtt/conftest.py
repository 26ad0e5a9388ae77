import pytest

from rtubus.record import writer
from rtubus.serve.mqtt import client, connection, forwarding, state
from tests.support.brokers import Mosquitto


@pytest.fixture(autouse=True)
def _hurry(monkeypatch):
    monkeypatch.setattr(client, "FIRST_RETRY", 0.05)
    monkeypatch.setattr(client, "LONGEST_RETRY", 0.2)
    monkeypatch.setattr(connection, "TICK", 0.05)
    monkeypatch.setattr(state, "RECHECK", 0.1)
    monkeypatch.setattr(forwarding, "LOOK_PAUSE", 0.02)
    monkeypatch.setattr(forwarding, "RETRY_PAUSE", 0.1)
    monkeypatch.setattr(writer, "COMMIT_PERIOD", 0.05)


@pytest.fixture
def stopped_broker(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.stop()


@pytest.fixture
def broker(stopped_broker):
    stopped_broker.start()
    return stopped_broker
