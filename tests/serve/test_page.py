"""The status page in Chromium."""

import socket
import time
from dataclasses import replace
from functools import partial

import httpx
import pytest

from rtubus.record import write_record
from rtubus.serve.settings import Address, Broker, MqttSettings, RecordSettings
from tests.support.browser import browsing, nginx
from tests.support.service import (
    ANY_PORT,
    HTTP,
    TOKEN,
    bus,
    device,
    eventually,
    pdu,
    serving,
    serving_gateway,
)

NAMES = "#devices .name b"
ROOM = device("room", 1, "x34", ("pv", "alarms", "alarms2"), every=0.5)


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with browsing(tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """A cold room with its high alarm on, which has been recorded for an hour, and two ovens."""

    def warm(sims, lines):
        sims["room"].set("pv", 25)
        sims["room"].set("alarms", 1 << 9)

    path, start = tmp_path_factory.mktemp("page") / "record.db", time.time() - 3600
    past = [(start, "cold", "room", "alarms", 0, "good")]
    past += [(start + 60 * n, "cold", "room", "pv", 4 + n / 3, "good") for n in range(60)]
    write_record(path, past)
    with serving(
        bus("ovens", device("left", 1), device("right", 2)),
        bus("cold", ROOM, baud=9600),
        prepare=warm,
        http=replace(HTTP, hosts=("plant.test",)),
        record=RecordSettings(path=path),
        allow_writes=True,
    ) as service:
        yield service


def test_the_page_shows_the_worst_first_and_names_as_text(tab, tmp_path):
    def spoil(sims, lines):
        sims["slow"].latency = 0.2
        sims["broken"].set("pv", "overrange")

    names = ["<img src=x>", "slow", "broken"]
    ovens = bus("<b>ovens", *(device(name, unit) for unit, name in enumerate(names, 1)))
    lost = bus("lost", device("far", 1), port=str(tmp_path / "missing"))
    with serving(ovens, lost, prepare=spoil) as service:
        for _ in range(2):  # one late read is not worth a warning
            service.client.get("/api/devices/slow/values/pv?max_age=0")
        statistics = partial(service.client.get, "/api/statistics")
        eventually(lambda: statistics().json()["buses"][0]["units"][1]["reads"]["late"] >= 3)
        tab.open(service.doors[0].address)
        tab.wait_for("#verdict", "1 line down, 2 faults")
        assert tab.texts(NAMES) == ["far", "broken", "slow", "<img src=x>"]
        assert tab.texts("#devices .state b")[:3] == ["Offline", "Bad value", "Slow"]
        assert tab.texts("#devices tr:last-child .value b")[0].startswith("21")
        assert tab.texts(".line h2") == ["<b>ovens", "lost"]
        median = "document.querySelector('#devices tr:nth-child(3) .median').style.left"
        assert tab.run(f"parseFloat({median})") > 50
    tab.wait_for("#verdict", "The service does not answer")
    tab.wait_for("#failure", "What you see is from")


def test_an_alarm_is_a_fault_by_name_and_values_have_units(tab, service):
    tab.open(service.doors[0].address)
    tab.wait_for("#devices tr:first-child .value b", "25.0 °C")
    assert tab.texts("#verdict")[0].startswith("1 fault")
    assert tab.texts("#devices .state")[0] == "AlarmHigh temperature 1"
    assert "record.db" in tab.texts(".component.ok")[0]


def test_the_filter_narrows_the_devices_and_a_square_still_leads_to_its_own(tab, service):
    tab.open(service.doors[0].address)
    tab.wait_for(NAMES)
    for typed, names in {"OVENS": ["left", "right"], "km5 ri": ["right"], "x34": ["room"]}.items():
        tab.run(f"document.querySelector('input').value = '{typed}'")
        tab.run("document.querySelector('input').dispatchEvent(new Event('input'))")
        eventually(lambda names=names: sorted(tab.texts(NAMES)) == names)
    tab.click(".map a")
    tab.wait_for(".heading h2", "left")


def test_a_device_opens_to_its_points_trend_and_events_on_a_phone(tab, service):
    def fits():
        return tab.run("document.documentElement.scrollWidth") <= 390

    bearer = {"authorization": f"Bearer {TOKEN}"}
    service.client.put("/api/devices/room/values/setpoint", content="3", headers=bearer)
    events = partial(service.client.get, "/api/history/events?device=room")
    eventually(lambda: any(each["kind"] == "write" for each in events().json()["events"]))
    tab.open(service.doors[0].address, width=390)
    tab.wait_for(NAMES, "room")
    assert fits()
    tab.click("#devices a")
    tab.wait_for(".chart polyline")
    tab.wait_for(".events td", "High temperature 1: alarm on")
    tab.wait_for(".events td", "'setpoint' = '3': written")
    tab.click("[data-all-points]")
    tab.wait_for("[data-read='SP']")
    tab.click("[data-read='SP']")
    tab.wait_for(".points tr:has([data-read='SP']) .value", "3 °C")
    assert fits()


def test_the_page_works_behind_nginx_and_shows_what_a_proxy_breaks(tab, service, tmp_path):
    upstream = f"proxy_pass http://{service.address}/;"
    locations = f"""
        location /usual/ {{ {upstream} proxy_set_header Host $host; }}
        location /plain/ {{ {upstream} }}
        location /half/ {{ {upstream} }}
        location /half/api/ {{ return 502; }}
    """
    with nginx(tmp_path, locations) as port:
        for path in ("usual", "plain"):
            tab.open(f"http://plant.test:{port}/{path}/#device=room")
            tab.wait_for(".chart polyline")
            assert tab.texts("#failure") == []
            tab.open("about:blank")
        tab.open(f"http://plant.test:{port}/half/")
        tab.wait_for("#failure", "502 Bad Gateway")
        tab.open(f"http://unnamed.test:{port}/usual/")
        tab.wait_for("body", "--http-host adds a name")
        url = f"http://127.0.0.1:{port}/usual/api/events?device=left"
        with httpx.stream("GET", url, trust_env=False, timeout=10) as events:
            assert next(filter(lambda line: "data" in line, events.iter_lines()))


def test_a_unit_that_never_existed_is_not_shown(tab):
    ovens = bus("ovens", device("oven", 1), timeout=0.3)
    with serving_gateway(ovens, mappings=("1-9=ovens:1-9",)) as (service, client):
        assert client.exception(5, pdu(3, 1, 1)) == 0x0B
        eventually(lambda: '"unit":5' in service.client.get("/api/statistics").text)
        tab.open(service.doors[0].address + "#device=oven")
        tab.wait_for("#totals", "1 device on 1 line")
        tab.wait_for(".trend", "--record FILE starts one")


def test_a_broker_that_is_down_is_shown(tab):
    with socket.socket() as closed:
        closed.bind(ANY_PORT)
        mqtt = MqttSettings(broker=Broker(Address(*closed.getsockname())))
        with serving(bus("ovens", device("oven", 1)), mqtt=mqtt) as service:
            tab.open(service.doors[0].address)
            tab.wait_for("#verdict", "broker failing")
            tab.wait_for(".component.bad", "cannot be reached")
            assert service.client.get("/health").json()["status"] == "degraded"
