import json
import logging
import re
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import anyio
import pytest

from rtubus import ConfigError, NoReply
from rtubus.serve.commands import describe
from rtubus.serve.http import api, events
from rtubus.serve.http.access import Access
from rtubus.serve.http.messages import Request
from rtubus.serve.pacing import Recent
from rtubus.serve.settings import Address, HttpSettings, RecordSettings
from tests.support.lines import reads, writes
from tests.support.service import ANY_PORT, HTTP, TOKEN, bus, device, eventually, serving
from tests.support.tools import require_tool

ODD = 'a/b "c" \\ <i>é%20'
ODD_IN_URL = "a%2Fb%20%22c%22%20%5C%20%3Ci%3E%C3%A9%2520"
OVENS = bus("ovens", device("oven1", 1), device("oven2", 2), device(ODD, 3))
BEARER = {"authorization": f"Bearer {TOKEN}"}
NO_HUB = SimpleNamespace(recent=Recent)
HISTORY = "/api/history"
SETPOINT = "/api/devices/oven1/values/setpoint"


@pytest.fixture(scope="module", params=["asyncio", "trio"])
def service(request, tmp_path_factory):
    def break_sensor(sims, lines):
        sims["oven2"].set("pv", "overrange")

    record = RecordSettings(path=tmp_path_factory.mktemp("http") / "record.db")
    with serving(
        OVENS, backend=request.param, prepare=break_sensor, allow_writes=True, record=record
    ) as service:
        yield service


def check_against(schema, data, spec):
    """As much of JSON Schema as the description uses, and no field may go undescribed."""
    if "$ref" in schema:
        schema = spec["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean", float: "number"}
    kind = {**kinds, int: "integer", type(None): "null"}[type(data)]
    assert kind in schema["type"] or (kind == "integer" and "number" in schema["type"])
    assert data in schema.get("enum", [data])
    if "properties" in schema:
        assert set(schema["required"]) <= data.keys() <= schema["properties"].keys()
        for name, each in data.items():
            check_against(schema["properties"][name], each, spec)
    for each in data if kind == "array" else ():
        check_against(schema["items"], each, spec)


def test_the_description_matches_every_route_and_its_answer(service):
    spec = service.client.get("/openapi.json").json()
    routes = api.Api(NO_HUB, None, {}).routes
    described = {(path, verb.upper()) for path, verbs in spec["paths"].items() for verb in verbs}
    assert described == {(p, verb) for p in routes if p[1:] not in api.FILES for verb in routes[p]}
    eventually(lambda: service.client.get(HISTORY).json().get("readings"))
    for path, verbs in [*spec["paths"].items(), ("/api/history?every=1h", spec["paths"][HISTORY])]:
        if form := verbs["get"]["responses"]["200"]["content"].get("application/json"):
            response = service.client.get(path.format(device="oven2", point="pv"))
            assert response.status_code == 200
            check_against(form["schema"], response.json(), spec)


def test_values_carry_quality_and_age(service):
    first, second, third = service.client.get("/api/values?point=pv").json()["values"]
    assert (first["device"], first["value"], first["quality"]) == ("oven1", 21, "good")
    assert (second["value"], second["quality"]) == (None, "overrange")
    assert third["device"] == ODD
    assert first["age"] >= 0


def test_a_name_may_hold_any_character(service):
    assert service.client.get(f"/api/devices/{ODD_IN_URL}/values/pv").json()["value"] == 23


def test_only_fresh_and_unpolled_values_use_the_line():
    with serving(OVENS) as service:
        line = service.lines["ovens"]
        service.sims["oven1"].set("pv", 99)
        before = len(reads(line))
        assert service.client.get("/api/devices/oven1/values/PV").json()["value"] == 21
        assert len(reads(line)) == before
        assert service.client.get("/api/devices/oven1/values/pv?max_age=0").json()["value"] == 99
        (band,) = service.client.get("/api/devices/oven1/values?point=Pb").json()["values"]
        assert band["value"] == service.sims["oven1"].get("Pb")
        assert len(service.client.get("/api/values").json()["values"]) == 6


@pytest.mark.parametrize(
    ("path", "status", "message"),
    [
        ("/api/devices/oven", 404, "did you mean"),
        ("/api/devices/oven1/values/setpiont", 404, "did you mean 'setpoint'"),
        ("/api/values?point=Pb", 404, "polls a point 'Pb'"),
        ("/api%2Fvalues", 404, "no such route"),
        (SETPOINT + "?maxage=0", 400, "no parameter 'maxage'"),
        (SETPOINT + "?max_age=nan", 400, "number of seconds"),
        (SETPOINT + "?max_age=-1", 400, "number of seconds"),
        (HISTORY + "?from=8h", 400, "no parameter 'from'"),
        (HISTORY + "?since=last+night", 400, "a time ago such as 8h"),
        (HISTORY + "?limit=1000000", 400, "from 1 to 10000"),
        (HISTORY + "?order=up", 400, "oldest or newest"),
        (HISTORY + "?every=1h&order=newest", 400, "oldest first"),
        ("/api/overview?limit=1001", 400, "up to 1000"),
    ],
)
def test_a_wrong_request_is_explained(service, path, status, message):
    response = service.client.get(path)
    assert response.status_code == status
    assert message in response.json()["message"]


def test_a_write_reaches_the_device_and_the_log_but_the_token_does_not(service, caplog):
    caplog.set_level(logging.DEBUG, "rtubus")
    body = {"value": 42, "verify": True, "id": 7}
    assert service.client.put(SETPOINT, json=body, headers=BEARER).json() == {
        "id": 7,
        "result": "written",
    }
    assert service.sims["oven1"].get("setpoint") == 42
    values = service.client.get("/api/values?device=oven1&point=setpoint").json()["values"]
    assert [(each["value"], each["stale"]) for each in values] == [(42, False)]
    assert re.search(r"http 127.0.0.1:\d+: oven1 'setpoint' = 42: written", caplog.text)
    assert TOKEN not in caplog.text


@pytest.mark.parametrize(
    "body",
    [
        "",
        "{",
        "[1]",
        "null",
        "nan",
        "99999",
        "1e999999999",
        "9" * 5000,
        json.dumps({"value": 10**400}),
        "\xff",
        "[" * 10000,
        '{"value": NaN}',
        '{"value": 1e999}',
        '{"value": true}',
        '{"value": "\\ud800"}',
        '{"value": 1, "value": 2}',
        '{"value": 1, "verfy": true}',
        '{"value": 1, "force": "no"}',
    ],
    ids=lambda body: ascii(body[:20]),
)
def test_a_bad_write_is_not_sent(service, body):
    before = writes(service.lines["ovens"])
    response = service.client.put(SETPOINT, content=body.encode("latin-1"), headers=BEARER)
    assert (response.status_code, response.json()["error"]) == (400, "invalid_value")
    assert writes(service.lines["ovens"]) == before


@pytest.mark.parametrize(
    ("path", "body"),
    [(SETPOINT, "{"), (f"{SETPOINT}?force=1", "5"), ("/api/devices/stove/values/setpoint", "5")],
)
def test_a_write_that_is_not_understood_is_logged(service, caplog, path, body):
    assert service.client.put(path, content=body, headers=BEARER).is_client_error
    assert caplog.text.count("http 127.0.0.1:") == 1


def test_an_error_goes_by_its_public_kind():
    class Private(NoReply):
        pass

    assert describe(Private("silence")) == {"error": "no_reply", "message": "silence"}


def test_a_dangerous_point_needs_force(service):
    response = service.client.put("/api/devices/oven1/values/Add", content="9", headers=BEARER)
    assert "needs force" in response.json()["message"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 401),
        ({"authorization": f"Bearer {TOKEN}x"}, 401),
        ({"authorization": "Basic eDphLXRva2VuLWZvci10aGUtdGVzdHM="}, 401),
        ({**BEARER, "origin": "http://other.example"}, 403),
        ({**BEARER, "origin": "null"}, 403),
        ({**BEARER, "host": "other.example"}, 403),
    ],
)
def test_a_write_needs_the_token_and_this_origin(service, headers, status):
    before = writes(service.lines["ovens"])
    assert service.client.put(SETPOINT, content="5", headers=headers).status_code == status
    assert writes(service.lines["ovens"]) == before


@pytest.mark.parametrize(
    "settings", [{"http": HTTP}, {"http": HttpSettings(address=ANY_PORT), "allow_writes": True}]
)
def test_writes_need_both_the_switch_and_a_token_to_be_set(settings):
    with serving(OVENS, **settings) as service:
        response = service.client.put(SETPOINT, content="5", headers=BEARER)
        assert (response.status_code, response.json()["error"]) == (403, "read_only")
        assert writes(service.lines["ovens"]) == []


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/api/values", {"host": "localhost:1", "origin": "http://localhost:1"}, 200),
        ("/api/values", {"host": "[::1]:1"}, 200),
        ("/api/values", {"host": "localhost:1", "origin": "http://localhost:2"}, 403),
        ("/api/values", {"host": "localhost", "origin": "https://localhost:8443"}, 200),
        ("/api/values", {"host": "localhost", "origin": "http://other.example"}, 403),
        ("/api/values", {"host": "localhost.other.example"}, 403),
        ("/api/values", {"sec-fetch-site": "cross-site", "sec-fetch-dest": "script"}, 403),
        ("/", {"sec-fetch-site": "cross-site", "sec-fetch-dest": "iframe"}, 403),
        ("/", {"sec-fetch-site": "cross-site", "sec-fetch-dest": "document"}, 200),
    ],
)
def test_another_page_can_link_here_but_not_read(service, path, headers, status):
    assert service.client.get(path, headers=headers).status_code == status


def test_off_loopback_every_request_needs_the_token():
    everywhere = Address("0.0.0.0", 8502)  # only named: nothing listens there
    with pytest.raises(ConfigError, match="needs a token"):
        Access(HttpSettings(address=everywhere), everywhere)
    access = Access(HttpSettings(token=TOKEN, hosts=("Plant.example",)), everywhere)

    def status(host, authorization):
        headers = {b"host": host, b"authorization": authorization}
        request = Request("GET", [], {}, headers, b"", everywhere)
        return anyio.run(api.Api(NO_HUB, access, {}).answer, request).status

    bearer = f"Bearer {TOKEN}".encode()
    assert status(b"192.0.2.1", b"") == status(b"192.0.2.1", b"Basic \xff=") == 401
    assert status(b"192.0.2.1", b"Basic eDphLXRva2VuLWZvci10aGUtdGVzdHM=") == 200
    assert status(b"plant.example:8502", bearer) == 200
    assert status(b"other.example", bearer) == 403


def test_events_give_the_state_and_then_each_reading():
    with (
        serving(bus("ovens", device("oven1", 1, every=0.05), device("oven2", 2))) as service,
        service.client.stream("GET", "/api/events?point=pv") as response,
    ):
        lines = (line for line in response.iter_lines() if line.startswith("data: "))
        events = (json.loads(line.removeprefix("data: ")) for line in lines)
        assert [next(events)["value"], next(events)["value"]] == [21, 22]
        service.sims["oven1"].set("pv", 77)
        changed = next(event for event in events if event["value"] != 21)
        assert (changed["device"], changed["point"], changed["value"]) == ("oven1", "pv", 77)


def test_streams_are_bounded_and_end_with_their_clients(service, monkeypatch):
    monkeypatch.setattr(events, "MAX_STREAMS", 2)
    with ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(service.client.stream("GET", "/api/events"))
        assert service.client.head("/api/events").status_code == 503
    eventually(lambda: service.client.head("/api/events").status_code == 200)


def test_the_history_comes_in_pages(service):
    def page(**more):
        return service.client.get(HISTORY, params={"point": "pv", "limit": 2, **more}).json()

    eventually(lambda: page().get("next"))
    first = page()
    second = page(after=first["next"])
    found = [(each["device"], each["value"]) for each in first["readings"] + second["readings"]]
    assert sorted(found) == [(ODD, 23), ("oven1", 21), ("oven2", None)]
    assert second["next"] is None


def test_a_record_that_cannot_be_written_shows_everywhere(tmp_path):
    (tmp_path / "record.db").write_text("someone's notes " * 100)
    with serving(OVENS, record=RecordSettings(path=tmp_path / "record.db")) as service:
        get = service.client.get
        eventually(lambda: get("/health").json()["status"] == "degraded")
        for route in ("/health", "/api/overview"):
            (record,) = get(route).json()["components"]
            assert (record["name"], "record.db" in record["problem"]) == ("record", True)
        assert 'rtubus_component_up{component="record"} 0' in get("/metrics").text
        assert get(HISTORY).status_code == 503
        assert get("/api/devices/oven1/values/pv?max_age=0").json()["value"] == 21


def test_a_missing_port_leaves_the_other_bus_working(tmp_path):
    lost = bus("lost", device("far", 1), port=str(tmp_path / "missing"))
    with serving(OVENS, lost) as service:
        get = service.client.get
        health = get("/health").json()
        assert (health["status"], health["buses"][1]["offline"]) == ("degraded", ["far"])
        assert get("/api/devices/oven1/values/pv?max_age=0").json()["value"] == 21
        assert get("/api/devices/far/values/pv").json()["quality"] == "offline"
        assert get("/api/devices/far/values/pv?max_age=0").status_code == 503
        assert 'rtubus_bus_up{bus="lost"} 0' in get("/metrics").text
        assert "--record FILE" in get(HISTORY).json()["message"]
    with serving(lost) as service:
        assert service.client.get("/health").status_code == 503


def test_metrics_hold_good_values_only_and_an_edge_at_20_ms(service):
    text = service.client.get("/metrics").text
    assert 'rtubus_value{bus="ovens",device="oven1",point="pv"} 21' in text
    assert 'rtubus_value{bus="ovens",device="oven2",point="pv"}' not in text
    assert 'rtubus_value_good{bus="ovens",device="oven2",point="pv"} 0' in text
    assert r'device="a/b \"c\" \\ <i>é%20"' in text
    assert 'device="oven1",operation="read",le="0.02"}' in text


def test_promtool_finds_nothing_wrong(service):
    command = [require_tool("promtool", "prometheus"), "check", "metrics"]
    result = subprocess.run(
        command, input=service.client.get("/metrics").content, capture_output=True
    )
    assert (result.returncode, result.stdout + result.stderr) == (0, b"")
