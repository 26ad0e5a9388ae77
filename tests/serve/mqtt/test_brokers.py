"""Brokers that offer less, or ask for more."""

import signal
import subprocess

import pytest

from rtubus.record import write_record
from rtubus.serve.mqtt import connection, state
from rtubus.serve.settings import Broker, MqttSettings, RecordSettings
from tests.support.brokers import OVENS, Relay, forwarded, health, metric, polled, values
from tests.support.records import reading
from tests.support.service import eventually, serving
from tests.support.tools import require_tool

PUBACK = 4


def test_tls_a_password_and_a_client_certificate_are_all_checked(stopped_broker, tmp_path, caplog):
    broker, key, certificate = stopped_broker, tmp_path / "key", tmp_path / "certificate"
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([require_tool("openssl"), *make.split(), *names], check=True)
    add_user = [require_tool("mosquitto_passwd", "mosquitto"), "-c", "-b", tmp_path / "users"]
    subprocess.run([*add_user, "plant", "sesame"], check=True)
    broker.start(
        f"listener {broker.second_port} 127.0.0.1\npassword_file {tmp_path}/users\n"
        f"certfile {certificate}\nkeyfile {key}\ncafile {certificate}\nrequire_certificate true"
    )

    def connected(password, ca_file, cert_file=str(certificate)):
        url = f"mqtts://plant@127.0.0.1:{broker.second_port}"
        files = {"ca_file": ca_file, "cert_file": cert_file, "key_file": cert_file and str(key)}
        settings = MqttSettings(broker=Broker.parse(url), password=password, **files)
        return serving(OVENS, mqtt=settings)

    with broker.watch() as payloads:
        with connected("sesame", None):
            eventually(lambda: "certificate verify failed" in caplog.text)
        with connected("sesame?", str(certificate)):
            eventually(lambda: "refused the connection" in caplog.text)
        with connected("sesame", str(certificate), None):
            eventually(lambda: "does it want a client certificate" in caplog.text)
        assert payloads("rtubus/status") == []
        with connected("sesame", str(certificate)):
            eventually(lambda: values(payloads))
    assert "sesame" not in caplog.text


LESSER = {
    "no retain": ("retain_available false", None, {}),
    "QoS 0": ("max_qos 0", None, {}),
    "small packets": ("max_packet_size 300\nmax_inflight_messages 1", None, {}),
    "a limit that is not announced": ("message_size_limit 900", None, {}),
    "a client id prefix": ("clientid_prefixes plant-", None, {"client_id": "plant-7"}),
    "3.1.1": ("", b"\x20\2\0\1", {}),
    "3.1.1, hanging up": ("max_packet_size 900", b"", {}),
    "3.1.1, and less": (
        "max_qos 0\nretain_available false\nmax_packet_size 300",
        None,
        {"version": "3.1.1", "qos": 0, "retain": False, "max_packet": 300},
    ),
}


@pytest.mark.parametrize("kind", LESSER)
def test_it_works_within_what_the_broker_offers(stopped_broker, tmp_path, kind):
    broker, (rules, old, options) = stopped_broker, LESSER[kind]
    broker.start_with_second_port(rules)
    record = RecordSettings(path=tmp_path / "record.db")
    write_record(record.path, [reading(n, n) for n in range(60)])
    with Relay(broker.second_port, old) as link, broker.watch() as payloads:
        settings = broker.settings(link.port, **options)
        with serving(OVENS, mqtt=settings, record=record, allow_writes=True) as service:
            eventually(lambda: len(forwarded(payloads)) >= 62)
            assert [row["seq"] for row in forwarded(payloads)] == list(range(1, 63))
            polled(service, 30)
            eventually(lambda: 30 in values(payloads))
            broker.publish("rtubus/set/oven/setpoint", "50")
            assert eventually(lambda: payloads("rtubus/result/oven/setpoint")) == [
                {"result": "written"}
            ]
            eventually(lambda: not health(service))
            if "900" not in rules:  # such a limit is found by running into it
                assert metric(service, "mqtt_connections_total") == 1
        eventually(lambda: payloads("rtubus/status")[-1] == "offline")


def test_a_broker_that_is_down_or_refuses_is_a_fault(stopped_broker, caplog):
    broker = stopped_broker
    with serving(OVENS, mqtt=broker.settings(broker.second_port)) as service:
        eventually(lambda: "cannot be reached" in health(service))
        broker.start_with_second_port("clientid_prefixes plant-")
        eventually(lambda: "--mqtt-client-id" in health(service))
        assert metric(service, "mqtt_connected") == 0
    assert "refused the connection: Not authorized" in caplog.text


@pytest.mark.parametrize(
    ("denied", "version", "words"),
    [
        ("#", "5", "Not authorized"),
        ("value/#", "5", "refuses rtubus/value/oven/"),
        ("value/oven/setpoint", "5", "refuses rtubus/value/oven/setpoint"),
        ("status/oven", "5", "refuses rtubus/status/oven"),
        ("#", "3.1.1", "does not hand back what goes to rtubus/"),
        ("record", "5", "refuses rtubus/record: Not authorized"),
        ("record", "3.1.1", "does not hand back what goes to rtubus/record"),
    ],
)
def test_a_denial_is_a_fault_until_it_is_lifted_and_costs_the_record_nothing(
    stopped_broker, tmp_path, caplog, monkeypatch, denied, version, words
):
    monkeypatch.setattr(connection, "ECHO_PATIENCE", 0.3)
    broker, rules = stopped_broker, tmp_path / "rules"
    rules.write_text(f"topic deny rtubus/{denied}\ntopic readwrite #\n")
    broker.start_with_second_port(f"acl_file {rules}")
    settings = broker.settings(broker.second_port, version=version)
    record = RecordSettings(path=tmp_path / "record.db")
    with broker.watch() as payloads, serving(OVENS, mqtt=settings, record=record) as service:
        eventually(lambda: words in health(service))
        assert words in caplog.text
        assert metric(service, 'component_up{component="mqtt"}') == 0
        polled(service, 30)
        rules.write_text("topic readwrite #\n")
        broker.signal(signal.SIGHUP)
        eventually(lambda: not health(service))
        eventually(
            lambda: 30 in values(payloads) and values(payloads, "rtubus/value/oven/setpoint")
        )
        eventually(lambda: {row["seq"] for row in forwarded(payloads)} == {1, 2, 3})


def test_a_denial_that_begins_later_is_found_at_a_refresh_in_a_large_plant_too(
    stopped_broker, tmp_path, monkeypatch
):
    monkeypatch.setattr(state, "CHECKS_A_REFRESH", 1)
    broker, rules = stopped_broker, tmp_path / "rules"
    rules.write_text("topic readwrite #\n")
    broker.start_with_second_port(f"acl_file {rules}")
    with serving(OVENS, mqtt=broker.settings(broker.second_port, refresh=0.1)) as service:
        eventually(lambda: metric(service, "mqtt_values_total") > 6)
        assert not health(service)
        rules.write_text("topic deny rtubus/value/oven/setpoint\ntopic readwrite #\n")
        broker.signal(signal.SIGHUP)
        eventually(lambda: "refuses rtubus/value/oven/setpoint" in health(service))


def test_without_the_echo_an_old_broker_need_not_let_us_read(stopped_broker, tmp_path):
    broker, rules = stopped_broker, tmp_path / "rules"
    rules.write_text("topic write rtubus/#\n")
    broker.start_with_second_port(f"acl_file {rules}")
    settings = broker.settings(broker.second_port, version="3.1.1", echo=False)
    record = RecordSettings(path=tmp_path / "record.db")
    with broker.watch() as payloads, serving(OVENS, mqtt=settings, record=record) as service:
        eventually(lambda: forwarded(payloads) and not metric(service, "mqtt_backlog"))
        polled(service, 30)
        eventually(lambda: forwarded(payloads)[-1]["value"] == 30)
        assert [row["seq"] for row in forwarded(payloads)] == [1, 2, 3]


def test_a_broker_that_acknowledges_nothing_is_a_fault_and_the_record_waits(
    broker, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(connection, "ACKNOWLEDGEMENT_PATIENCE", 0.3)
    record = RecordSettings(path=tmp_path / "record.db")
    with Relay(broker.port) as link:
        link.swallows = PUBACK
        with serving(OVENS, mqtt=broker.settings(link.port), record=record) as service:
            eventually(lambda: "does not acknowledge" in caplog.text)
            eventually(lambda: metric(service, "mqtt_backlog") == 3)
            link.swallows = None
            eventually(lambda: not metric(service, "mqtt_backlog"))


def test_two_hosts_with_one_prefix_are_told_so(broker, caplog):
    with serving(OVENS, mqtt=broker.settings()), serving(OVENS, mqtt=broker.settings()):
        eventually(lambda: "does another host use the same prefix" in caplog.text)
