import random
import time
from itertools import count, takewhile
from statistics import mean

import pytest

from rtubus.record import History, write_record
from rtubus.serve.mqtt import connection
from rtubus.serve.mqtt.forwarding import DELAY, LARGEST, SMALLEST, Portion
from rtubus.serve.settings import RecordSettings
from rtubus.sim import Controller, Line
from tests.support.brokers import OVENS, Relay, forwarded, metric, polled, values
from tests.support.cli import started
from tests.support.records import NOON, everything, reading, storing
from tests.support.service import eventually, serving


def test_every_change_but_the_last_2_s_outlives_a_cut_link_and_a_kill(broker, host, tmp_path):
    oven, counter, read_at = Controller(1, "km5", latency=0.001), count(1), {}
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


def test_a_live_value_does_not_wait_for_the_backlog_on_a_slow_link(broker, tmp_path):
    record = RecordSettings(path=tmp_path / "record.db")
    write_record(record.path, [reading(n, n) for n in range(20_000)])
    with (
        Relay(broker.port, bytes_a_second=20_000) as link,
        broker.watch() as payloads,
        serving(OVENS, mqtt=broker.settings(link.port), record=record) as service,
    ):
        eventually(lambda: len(payloads("rtubus/record")) > 4)
        polled(service, 30)
        before = len(forwarded(payloads))
        eventually(lambda: 30 in values(payloads))
        ahead = takewhile(lambda each: '"value":30.0' not in each["payload"], payloads.seen)
        assert sum(each["payload"].count('"room1"') for each in ahead) - before < 300
        assert metric(service, "mqtt_backlog") > 10_000


def test_what_the_bounds_dropped_before_its_turn_is_counted(broker, tmp_path, caplog):
    record = RecordSettings(path=tmp_path / "record.db")
    with storing(record.path, block_rows=2, keep=1) as store:
        for n in range(0, 10, 2):
            store.state.runtime += 1
            store.commit([reading(n, n), reading(n, n + 1)], NOON)
    with broker.watch() as payloads, serving(OVENS, mqtt=broker.settings(), record=record) as it:
        assert eventually(lambda: forwarded(payloads))[0]["seq"] == 7
        assert metric(it, "mqtt_skipped_total") == 6
    assert "will not get 6 of the readings" in caplog.text


@pytest.mark.parametrize(
    ("bytes_a_second", "round_trip", "jitter"),
    [(1e4, 0.6, 0), (1e5, 0.05, 0), (1e8, 0.2, 0), (1e6, 0.3, 0.3)],
)
def test_the_backlog_goes_in_portions_that_suit_the_link(bytes_a_second, round_trip, jitter):
    portion, shares, chance = Portion(), [], random.Random(1)
    for _ in range(500):
        shares.append(portion.size / bytes_a_second)
        portion.taken(portion.size, round_trip + chance.uniform(0, jitter) + shares[-1])
    allowed = max(DELAY, round_trip / 2)
    assert max(shares) < allowed + 3 * SMALLEST / bytes_a_second + jitter
    assert mean(shares) > min(allowed, LARGEST / bytes_a_second) / 3
