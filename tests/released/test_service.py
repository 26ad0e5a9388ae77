"""The first release's routes, metrics and topics, as a running `rtubus serve` offers them."""

import getpass
import os
import re
import socket
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest

from rtubus.sim import Controller, Host, Line
from tests.support.cli import started
from tests.support.service import TOKEN, ModbusClient, eventually
from tests.support.tools import require_tool

PLANT = """format = 1
[[bus]]
name = "ovens"
port = "{port}"
baud = 38400
timeout = 2
device = [{{ name = "oven", unit = 1, profile = "km5", poll = [{{ points = ["pv"], every = 9 }}] }}]
"""
ROUTES = [
    "/",
    "/status.css",
    "/status.js",
    "/openapi.json",
    "/health",
    "/metrics",
    "/api/statistics",
    "/api/events",
    "/api/values",
    "/api/devices",
    "/api/devices/oven",
    "/api/devices/oven/points",
    "/api/devices/oven/values",
    "/api/devices/oven/values/pv",
]
METRICS = {
    "bus device point": "value value_good value_age_seconds",
    "bus": "bus_up bus_load_ratio bus_overloaded bus_queued_calls bus_transactions_total "
    "bus_reopens_total bus_noise_bytes_total bus_stray_frames_total",
    "bus use": "bus_time_seconds_total",
    "bus device": "device_up device_requests_total device_retries_total "
    "device_missed_periods_total device_window_seconds",
    "bus device kind": "device_errors_total",
    "bus device operation": "device_window_breaches_total device_latency_seconds_sum "
    "device_latency_seconds_count",
    "bus device operation le": "device_latency_seconds_bucket",
    "source": "gateway_replies_total",
    "door outcome": "writes_total",
}
"""The names that have each set of labels."""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        broker = probe.getsockname()[1]
    (folder / "broker.conf").write_text(
        f"user {getpass.getuser()}\nlog_dest none\n"
        f"listener {broker} 127.0.0.1\nallow_anonymous true\n"
    )
    with ExitStack() as stack:
        command = [require_tool("mosquitto"), "-c", folder / "broker.conf"]
        stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        oven = Controller(1, "km5", latency=0.001)
        port = stack.enter_context(Host()).pty(Line([oven], baud=38400)).name
        (folder / "plant.toml").write_text(PLANT.format(port=port))
        flags = f"--http 0 --modbus-tcp 0 --mqtt mqtt://127.0.0.1:{broker} --allow-writes".split()
        environment = {**os.environ, "RTUBUS_TOKEN": TOKEN}
        process = stack.enter_context(
            started("serve", folder / "plant.toml", *flags, env=environment)
        )
        doors = dict(process.stdout.readline().split()[:2] for _ in range(3))
        headers = {"authorization": f"Bearer {TOKEN}"}
        client = httpx.Client(base_url=doors["http"], headers=headers, timeout=30, trust_env=False)
        stack.enter_context(client)
        eventually(lambda: client.get("/api/values").json()["values"])
        host, _, number = doors["modbus-tcp"].partition(":")
        yield SimpleNamespace(client=client, gateway=(host, int(number)), broker=broker)


def test_every_route_answers(service):
    for route in ROUTES:
        with service.client.stream("GET", route) as response:
            assert response.status_code == 200, route
    fields = {"time", "bus", "device", "point", "value", "quality", "age", "stale"}
    assert fields <= service.client.get(ROUTES[-1]).json().keys()


def test_every_metric_keeps_its_name_and_labels(service):
    written = service.client.put("/api/devices/oven/values/setpoint", json={"value": 50})
    assert written.json()["result"] == "written"
    with ModbusClient(service.gateway) as gateway:
        gateway.read(1, 1)
    wanted = {(name, *sorted(k.split())) for k, names in METRICS.items() for name in names.split()}

    def missing():
        series = re.findall(r"^rtubus_(\w+)\{(.*)\}", service.client.get("/metrics").text, re.M)
        return wanted - {(name, *sorted(re.findall(r'(\w+)="', text))) for name, text in series}

    eventually(lambda: not missing())


def test_every_topic_is_served(service):
    def client(name, *arguments):
        tool = require_tool(name, "mosquitto-clients")
        command = [tool, "-h", "127.0.0.1", "-p", str(service.broker), *arguments]
        return subprocess.run(command, check=True, timeout=30, capture_output=True).stdout

    def first(topic):
        return client("mosquitto_sub", "-t", f"rtubus/{topic}", "-C", "1").strip()

    assert first("status") == first("status/oven") == b"online"
    assert b'"quality":"good"' in first("value/oven/pv")
    topics = ("-t", "rtubus/set/oven/setpoint", "-e", "rtubus/result/oven/setpoint")
    assert b'"result":"written"' in client("mosquitto_rr", *topics, "-m", "60")
