import itertools
import time

import pytest

from rtubus.record import History, write_record
from rtubus.serve.mqtt import connection
from rtubus.serve.mqtt.forwarding import DELAY, Portion
from rtubus.serve.settings import RecordSettings
from rtubus.sim import Controller, Line
from tests.support.brokers import OVENS, Relay, forwarded, metric, polled
from tests.support.cli import started
from tests.support.records import everything, reading
from tests.support.service import eventually, serving


def test_every_change_but_the_last_2_s_outlives_a_cut_link_and_a_kill(broker, host, tmp_path):
    oven, counter, read_at = Controller(1, "km5", latency=0.001), itertools.count(1), {}
    line = Line([oven], baud=38400)
    oven.set("dP", 0)
    oven.set("pv", 0)
    plant, record = tmp_path / "plant.toml", tmp_path / "record.db"
    plant.write_text(
        f'[[bus]]\nport = "{host.pty(line).name}"\nbaud = 38400\ntimeout = 1\nallowance = 0.1\n'
        '[[bus.device]]\nname = "oven"\nunit = 1\nprofile = "km5"\n'
        'poll = [{ points = ["pv"], every = 0.02 }]\n'
    )

    def change():
        """Each value stays until a later request shows that the service has read it."""
        oven.set("pv", value := next(counter))
        before = len(line.requests)
        eventually(lambda: len(line.requests) > before + 2)
        read_at[value] = time.monotonic()

    with Relay(broker.port) as link, broker.watch() as payloads:
        command = ("serve", plant, "--record", record, "--mqtt", f"mqtt://127.0.0.1:{link.port}")
        with started(*command) as process:
            while not forwarded(payloads):
                change()
            link.cut()
            cut = time.monotonic()
            while time.monotonic() < cut + 3:
                change()
            process.kill()
            killed = time.monotonic()
        before = {row["value"] for row in forwarded(payloads)}
        oven.set("pv", -1)
        with started(*command):
            eventually(lambda: forwarded(payloads)[-1]["value"] == -1)
            eventually(lambda: len(payloads("rtubus/events")) > 1)
    rows = list({row["seq"]: row for row in forwarded(payloads)}.values())
    assert rows == [row._asdict() for row in everything(History(record).readings)]
    owed = {value for value, when in read_at.items() if when < killed - 2}
    assert owed - before, "the cut must have held some back"
    assert owed <= {row["value"] for row in rows}
    events = {row["seq"]: row["kind"] for message in payloads("rtubus/events") for row in message}
    assert events == {1: "start", 2: "crash", 3: "start"}


def test_a_half_open_link_is_given_up_and_a_restart_repeats_nothing(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "KEEPALIVE", 1)
    record = RecordSettings(path=tmp_path / "record.db")
    with Relay(broker.port) as link, broker.watch() as payloads:
        with serving(OVENS, mqtt=broker.settings(link.port), record=record) as service:
            eventually(lambda: forwarded(payloads) and not metric(service, "mqtt_backlog"))
            link.cut()
            for value in 30, 31, 32:
                polled(service, value)
            eventually(lambda: len(forwarded(payloads)) == 5)
            eventually(lambda: not metric(service, "mqtt_backlog"))
        with serving(OVENS, mqtt=broker.settings(), record=record):
            eventually(lambda: len(forwarded(payloads)) >= 7)
    assert [row["seq"] for row in forwarded(payloads)] == list(range(1, 8))
    assert [row["value"] for row in forwarded(payloads)][2:5] == [30, 31, 32]


def test_a_long_backlog_arrives_whole_and_in_order(broker, tmp_path):
    record = RecordSettings(path=tmp_path / "record.db")
    write_record(record.path, [reading(n, n) for n in range(5000)])
    with broker.watch() as payloads:
        with serving(OVENS, mqtt=broker.settings(), record=record):
            eventually(lambda: sum('"seq":5002' in each["payload"] for each in payloads.seen))
        assert [row["seq"] for row in forwarded(payloads)] == list(range(1, 5003))


@pytest.mark.parametrize(("bytes_a_second", "round_trip"), [(1e4, 0.6), (1e5, 0.05), (1e8, 0.2)])
def test_a_message_of_the_backlog_occupies_the_link_only_briefly(bytes_a_second, round_trip):
    portion, shares = Portion(), []
    for _ in range(300):
        shares.append(portion.size / bytes_a_second)
        portion.taken(portion.size, round_trip + shares[-1])
    assert max(shares[10:]) < 4 * DELAY
    assert portion.size >= min(bytes_a_second * DELAY / 2, 100_000)
