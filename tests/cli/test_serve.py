import signal
import socket
import sys

import httpx
import pytest

from rtubus.serve.settings import Address
from rtubus.sim import Controller, Line
from tests.support.cli import invoke, started
from tests.support.service import TOKEN, ModbusClient, eventually, pdu

HTTP = ("--http", "127.0.0.1:0")


@pytest.fixture
def plant(tmp_path, monkeypatch):
    for variable in ("RTUBUS_TOKEN", "RTUBUS_MQTT_PASSWORD"):
        monkeypatch.delenv(variable, raising=False)
    path = tmp_path / "plant.toml"
    path.write_text(
        f'[[bus]]\nname = "ovens"\nport = "{tmp_path}/ovens"\nbaud = 38400\n'
        '[[bus.device]]\nname = "oven"\nunit = 1\nprofile = "km5"\n'
    )
    return path


def test_it_serves_logs_writes_and_stops_cleanly_with_clients_attached(plant, host, tmp_path):
    oven = Controller(1, "km5")
    host.pty(Line([oven], baud=38400), link=tmp_path / "ovens")
    (tmp_path / "token").write_text(f"{TOKEN}\r\n")
    options = ["--modbus-tcp", "0", "--token-file", tmp_path / "token", "--allow-writes", "-q"]
    with started("serve", plant, *HTTP, *options) as process:
        http, gateway = (process.stdout.readline().split() for _ in range(2))
        assert (http[::2], gateway[::2]) == (["http", "read-write"], ["modbus-tcp", "read-only"])
        with (
            httpx.Client(base_url=http[1], timeout=30, trust_env=False) as client,
            ModbusClient(Address.parse(gateway[1])) as modbus,
            client.stream("GET", "/api/events"),
        ):
            bearer = {"authorization": f"Bearer {TOKEN}"}
            client.put("/api/devices/oven/values/setpoint", content="33", headers=bearer)
            assert oven.get("setpoint") == 33
            assert modbus.exception(1, pdu(6, 6, 1)) == 1
            process.send_signal(signal.SIGTERM)
            output, log = process.communicate(timeout=30)
    assert (process.returncode, output) == (0, "")
    assert "oven 'setpoint' = '33': written" in log
    assert TOKEN not in log
    assert "Traceback" not in log


def test_the_demo_serves_its_plant():
    with started("demo", "--serve", "127.0.0.1:0") as process:
        url = process.stdout.readline().split()[1]
        eventually(lambda: "rtubus_value{" in httpx.get(f"{url}metrics", trust_env=False).text)

        def get(path):
            return httpx.get(url + path, trust_env=False).json()

        alarms = ["High temperature 1", "Door left open"]
        eventually(lambda: get("api/devices/cold7")["alarms"] == alarms)
        assert get("api/overview")["unwatched"] == 0
        assert len(get("api/history?device=cold7&point=pv&since=6h&every=1h")["intervals"]) >= 6
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--http", "localhost"], "HOST:PORT"),
        (["--http", "127.0.0.1:70000"], "0 to 65535"),
        (["--control-group", "no-such-group"], "there is no group"),
        (["--modbus-tcp", "0", "--modbus-writer", "127.0.0.1"], "without --allow-writes"),
        (["--modbus-tcp", "0", "--modbus-writer", "scada"], "IPv4 or IPv6"),
        (["--modbus-tcp", "oven=127.0.0.1:0"], "did you mean 'ovens'"),
        (["--modbus-tcp", "ovens=0", "--modbus-map", "1=ovens:1"], "serves every bus"),
        (["--mqtt-prefix", "site"], "--mqtt-prefix does nothing without --mqtt"),
        (["--mqtt", "127.0.0.1"], "mqtt://"),
        (["--mqtt", "mqtt://127.0.0.1/site"], "--mqtt-prefix"),
        (["--mqtt", "mqtt://me:sesame@127.0.0.1"], "takes no password"),
        (["--mqtt", "mqtt://127.0.0.1", "--mqtt-prefix", "a/#"], "cannot start a topic"),
        (["--mqtt", "mqtt://127.0.0.1", "--mqtt-ca-file", "ca"], "mqtts://"),
        (["--mqtt", "mqtts://127.0.0.1", "--mqtt-ca-file", "missing"], "CA file missing"),
        (["--mqtt", "mqtts://127.0.0.1", "--mqtt-cert-file", "missing"], "certificate missing"),
        (["--mqtt", "mqtts://127.0.0.1", "--mqtt-key-file", "key"], "needs its certificate"),
        (["--record-keep", "7d"], "does nothing without --record"),
        (["--record", "r.db", "--record-keep", "400"], "such as 400d"),
        (["--record", "r.db", "--record-keep", "6m"], "such as 400d"),
        (["--record", "r.db", "--record-size", "500"], "at least 1MB"),
        (["--record", "r.db", "--record-size", "lots"], "looks like 500MB"),
        (["--record", "r.db", "--record-interval", "1h"], "--record-sample"),
        (["--token-file", "missing"], "cannot read the secret"),
    ],
)
def test_a_wrong_call_is_explained(plant, options, message):
    result = invoke("serve", plant, *options, code=2)
    assert message in result.stderr
    assert "sesame" not in result.output


def test_the_options_of_the_record_and_the_broker_reach_the_service(plant, monkeypatch):
    calls = []
    monkeypatch.setattr("rtubus.cli.commands.serve.run", lambda *call: calls.append(call))
    options = (
        "--record r.db --record-keep 26w --record-size 1.5GB --record-deadband pv=0.5 "
        "--record-interval 1m --record-sample 1h --mqtt mqtt://127.0.0.1 --mqtt-client-id a "
        "--mqtt-version 3.1.1 --mqtt-no-retain --mqtt-max-qos 0 --mqtt-max-packet 1KiB "
        "--mqtt-no-echo"
    )
    invoke("serve", plant, *options.split())
    record, mqtt = calls[0][-1].record, calls[0][-1].mqtt
    assert (record.keep, record.size) == (182 * 86400, 1_500_000_000)
    assert (record.deadbands, record.interval, record.sample) == ((("pv", 0.5),), 60, 3600)
    assert (mqtt.client_id, mqtt.version, mqtt.max_packet) == ("a", "3.1.1", 1024)
    assert (mqtt.retain, mqtt.qos, mqtt.echo) == (False, 0, False)


def test_a_short_token_is_refused_and_not_shown(plant):
    result = invoke("serve", plant, *HTTP, code=2, env={"RTUBUS_TOKEN": "sesame"})
    assert "at least 12" in result.stderr
    assert "sesame" not in result.output


def test_an_address_in_use_is_named(plant):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        result = invoke("serve", plant, "--http", address, code=2)
    assert f"cannot listen on {address}: Address already in use" in result.stderr


def test_without_the_extra_it_says_how_to_install_it(plant, monkeypatch):
    monkeypatch.setitem(sys.modules, "paho", None)
    for command in (["serve", plant, *HTTP], ["demo", "--serve", "0"]):
        assert "pip install '.[serve]'" in invoke(*command, code=2).stderr
