import json
import time
from contextlib import ExitStack

from rtubus.record import History, Query
from rtubus.serve.mqtt import connection
from rtubus.serve.settings import RecordSettings
from tests.support.brokers import OVENS, Relay, polled, values
from tests.support.lines import writes
from tests.support.service import bus, device, eventually, serving

SET, RESULT = "rtubus/set/oven/setpoint", "rtubus/result/oven/setpoint"


def test_two_hosts_share_a_broker_and_each_takes_its_own_writes(broker):
    with broker.watch() as payloads, ExitStack() as stack:
        north, south = (
            stack.enter_context(serving(OVENS, mqtt=broker.settings(prefix=p), allow_writes=True))
            for p in ("site/north", "site/south")
        )
        polled(south, 88)
        eventually(lambda: values(payloads, "site/north/value/oven/pv") == [21])
        eventually(lambda: 88 in values(payloads, "site/south/value/oven/pv"))
        broker.publish("site/south/set/oven/setpoint", '{"value": 61, "id": "a"}')
        results = eventually(lambda: payloads("site/south/result/oven/setpoint"))
        assert results == [{"id": "a", "result": "written"}]
        eventually(lambda: 61 in values(payloads, "site/south/value/oven/setpoint"))
        assert south.sims["oven"].get("setpoint") == 61
        assert writes(north.lines["ovens"]) == []


def test_retained_commands_are_ignored_and_bad_ones_answered(broker):
    broker.publish("rtubus/set/oven/setpoint", "11", "-r")
    with (
        broker.watch() as payloads,
        serving(OVENS, mqtt=broker.settings(), allow_writes=True) as service,
    ):
        eventually(lambda: values(payloads))
        broker.publish("rtubus/set/oven/setpoint", "12", "-r")
        for payload in ("{", '{"value": 99999, "id": 2}', "13"):
            broker.publish("rtubus/set/oven/setpoint", payload)
        broker.publish("rtubus/set/stove/setpoint", "14")
        eventually(lambda: len(payloads("rtubus/result/oven/setpoint")) == 3)
        broken, too_high, good = payloads("rtubus/result/oven/setpoint")
        assert broken["error"] == too_high["error"] == "invalid_value"
        assert (too_high["id"], good) == (2, {"result": "written"})
        (unknown,) = eventually(lambda: payloads("rtubus/result/stove/setpoint"))
        assert unknown["error"] == "not_found"
        assert len(writes(service.lines["ovens"])) == 1
        assert service.sims["oven"].get("setpoint") == 13


def test_commands_that_wait_at_a_stop_are_answered_and_logged(broker, caplog):
    patient = bus("ovens", device("oven", 1), timeout=1.5)
    with broker.watch() as payloads:
        with serving(patient, mqtt=broker.settings(), allow_writes=True) as service:
            eventually(lambda: values(payloads))
            service.sims["oven"].online = False
            for number in range(3):
                command = json.dumps({"value": 50 + number, "id": number})
                broker.publish("rtubus/set/oven/setpoint", command)
            broker.publish("rtubus/set/stove/setpoint", "0")  # its answer shows that all have come
            eventually(lambda: payloads("rtubus/result/stove/setpoint"))
        eventually(lambda: payloads("rtubus/status") == ["online", "offline"])
        results = [(each["id"], each["error"]) for each in payloads("rtubus/result/oven/setpoint")]
    assert results == [(0, "outcome_unknown"), (1, "port_lost"), (2, "port_lost")]
    assert caplog.text.count("mqtt 'rtubus/set/oven/setpoint'") == 3


def test_a_name_stays_one_level_and_a_read_only_service_says_so(broker):
    odd = bus("ovens", device("a/+#%é", 1))
    with broker.watch() as payloads, serving(odd, mqtt=broker.settings()) as service:
        (value,) = eventually(lambda: payloads("rtubus/value/a%2F%2B%23%25é/pv"))
        assert value["device"] == "a/+#%é"
        broker.publish("rtubus/set/a%2F%2B%23%25é/setpoint", "5")
        (result,) = eventually(lambda: payloads("rtubus/result/a%2F%2B%23%25é/setpoint"))
        assert result["error"] == "read_only"
        assert writes(service.lines["ovens"]) == []


def test_commands_that_are_too_long_are_each_refused_and_later_ones_work(broker):
    with broker.watch() as payloads, serving(OVENS, mqtt=broker.settings(), allow_writes=True):
        eventually(lambda: values(payloads))
        broker.publish(SET, '{"value": 1, "id": 7}' + " " * 17000, "--repeat", "25")
        broker.publish(SET, "50")
        eventually(lambda: len(payloads(RESULT)) == 26)
    *refused, good = payloads(RESULT)
    assert {(each["id"], each["error"]) for each in refused} == {(7, "invalid_value")}
    assert "at most 16384 bytes" in refused[0]["message"]
    assert good == {"result": "written"}


def test_a_command_that_a_stalled_link_held_past_its_deadline_is_not_written(broker):
    with (
        Relay(broker.port) as link,
        broker.watch() as payloads,
        serving(OVENS, mqtt=broker.settings(link.port), allow_writes=True) as service,
    ):
        eventually(lambda: values(payloads))
        link.stall()
        soon = time.time() + 0.2
        deadlines = [soon, "2001-01-01T00:00Z", 5, soon * 1000, "2999-01-01T00:00", soon + 600]
        for number, deadline in enumerate(deadlines):
            broker.publish(SET, json.dumps({"value": number, "id": number, "deadline": deadline}))
        eventually(lambda: time.time() > soon)
        link.flowing.set()
        eventually(lambda: len(payloads(RESULT)) == 6)
        assert len(writes(service.lines["ovens"])) == 1
    outcomes = {each["id"]: each.get("error") or each["result"] for each in payloads(RESULT)}
    assert outcomes == dict(enumerate(["expired"] * 2 + ["invalid_value"] * 3 + ["written"]))


def test_a_refused_command_is_among_the_events_of_its_device(broker, tmp_path):
    record = RecordSettings(path=tmp_path / "record.db")
    with (
        broker.watch() as payloads,
        serving(OVENS, mqtt=broker.settings(), record=record, allow_writes=True) as service,
    ):
        eventually(lambda: values(payloads))
        broker.publish(SET, '{"value": 50, "deadline": "2001-01-01T00:00Z"}')
        eventually(lambda: payloads(RESULT))
        assert service.client.put("/api/devices/oven/values/setpoint", json=60).status_code == 401
    events = History(record.path).events(Query(devices=("oven",), points=("setpoint",))).rows
    found = [(e.detail["outcome"], e.detail["value"]) for e in events if e.kind == "write"]
    assert found == [("expired", 50), ("read_only", None)]


def test_without_a_deadline_a_command_does_not_outlast_the_keepalive(broker, monkeypatch, caplog):
    monkeypatch.setattr(connection, "KEEPALIVE", 1)
    with (
        Relay(broker.port) as link,
        broker.watch() as payloads,
        serving(OVENS, mqtt=broker.settings(link.port), allow_writes=True) as service,
    ):
        eventually(lambda: values(payloads))
        link.stall()
        broker.publish(SET, "50")
        eventually(lambda: "does not answer" in caplog.text)
        said = len(values(payloads))
        link.flowing.set()
        eventually(lambda: len(values(payloads)) > said)
        broker.publish(SET, '{"value": 60, "id": 1}')
        assert eventually(lambda: payloads(RESULT)) == [{"id": 1, "result": "written"}]
        assert len(writes(service.lines["ovens"])) == 1


def test_each_command_of_a_burst_gets_a_result(broker):
    with (
        broker.watch() as payloads,
        serving(OVENS, mqtt=broker.settings(), allow_writes=True) as it,
    ):
        eventually(lambda: values(payloads))
        broker.publish(SET, '{"value": 50, "if_changed": true}', "--repeat", "300")
        eventually(lambda: sum(each["topic"] == RESULT for each in payloads.seen) == 300)
        assert it.sims["oven"].get("setpoint") == 50
    assert {each.get("error") for each in payloads(RESULT)} <= {None, "overloaded"}


def test_a_command_is_withdrawn_when_its_deadline_finds_it_waiting_for_the_line(broker):
    ovens = bus("ovens", device("oven", 1), timeout=5)
    with (
        broker.watch() as payloads,
        serving(ovens, mqtt=broker.settings(), allow_writes=True) as it,
    ):
        eventually(lambda: values(payloads))
        it.sims["oven"].latency = 1.5
        broker.publish(SET, "50", "-V", "5", "-D", "publish", "message-expiry-interval", "1")
        (result,) = eventually(lambda: payloads(RESULT))
        it.sims["oven"].latency = 0.001
        broker.publish(SET, "60")
        eventually(lambda: len(payloads(RESULT)) == 2)
        assert result["error"] == "outcome_unknown"
        assert len(writes(it.lines["ovens"])) == 1


def test_a_result_also_goes_to_the_response_topic_with_the_correlation_data(broker):
    with broker.watch() as payloads, serving(OVENS, mqtt=broker.settings(), allow_writes=True):
        eventually(lambda: values(payloads))
        for where in "rtubus/value/oven/pv", "hmi/answers":
            asked = f"-D publish response-topic {where} -D publish correlation-data abc"
            broker.publish(SET, "50", "-V", "5", *asked.split())
        assert eventually(lambda: payloads("hmi/answers")) == [{"result": "written"}]
    results = [each for each in payloads.seen if "written" in each["payload"]]
    assert [each["topic"] for each in results] == [RESULT, RESULT, "hmi/answers"]
    assert {each["properties"]["correlation-data"] for each in results} == {"abc"}
