import getpass
import json
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress

import pytest

from rtubus import ConfigError
from rtubus.serve.settings import Broker, MqttSettings
from tests.support.cli import started
from tests.support.lines import writes
from tests.support.service import bus, device, eventually, serving
from tests.support.tools import require_tool

OVENS = bus("ovens", device("oven", 1, every=0.02))


class Mosquitto:
    """A real broker on loopback, with its own clients."""

    def __init__(self, folder):
        self.folder, self._process = folder, None
        self.port, self.secure_port = free_port(), free_port()

    def start(self, more=""):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\nlog_dest none\n"
            f"{more}\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n"
        )
        self._process = subprocess.Popen([require_tool("mosquitto"), "-c", config])
        eventually(self._listens)

    def stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def signal(self, number):
        self._process.send_signal(number)

    def settings(self, **options):
        return MqttSettings(broker=Broker.parse(f"mqtt://127.0.0.1:{self.port}"), **options)

    def publish(self, topic, payload, *flags):
        command = self._client("mosquitto_pub", "-t", topic, "-m", payload, "-q", "1", *flags)
        subprocess.run(command, check=True, timeout=30)

    @contextmanager
    def watch(self):
        """Gives a function from a topic to the payloads that have come on it."""
        seen = []

        def payloads(topic):
            texts = [message["payload"] for message in seen if message["topic"] == topic]
            return [json.loads(text) if text.startswith("{") else text for text in texts]

        def collect():
            for line in process.stdout:
                seen.append(json.loads(line))

        self.publish("ready", "yes", "-r")
        command = self._client("mosquitto_sub", "-t", "#", "-F", "%j")
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            reader = threading.Thread(target=collect)
            reader.start()
            try:
                eventually(lambda: payloads("ready"))
                yield payloads
            finally:
                process.kill()
                reader.join()

    def _client(self, name, *arguments):
        tool = require_tool(name, "mosquitto-clients")
        return [tool, "-h", "127.0.0.1", "-p", str(self.port), *arguments]

    def _listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def stopped_broker(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.stop()


@pytest.fixture
def broker(stopped_broker):
    stopped_broker.start()
    return stopped_broker


def values(payloads, topic="rtubus/value/oven/pv"):
    return [message["value"] for message in payloads(topic)]


def polled(service, value):
    """Change the device's pv, and wait until the service has read it."""
    service.sims["oven"].set("pv", value)
    wanted = service.sims["oven"].get("pv")
    get = service.client.get
    eventually(
        lambda: wanted in map(get("/api/devices/oven/values/pv").json().get, ("value", "quality"))
    )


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
    patient = bus("ovens", device("oven", 1), timeout=3)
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


def test_tls_and_a_password_are_both_checked(stopped_broker, tmp_path, caplog):
    broker, key, certificate = stopped_broker, tmp_path / "key", tmp_path / "certificate"
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([require_tool("openssl"), *make.split(), *names], check=True)
    add_user = [require_tool("mosquitto_passwd", "mosquitto"), "-c", "-b", tmp_path / "users"]
    subprocess.run([*add_user, "plant", "sesame"], check=True)
    broker.start(
        f"listener {broker.secure_port} 127.0.0.1\npassword_file {tmp_path}/users\n"
        f"certfile {certificate}\nkeyfile {key}"
    )

    def connected(password, ca_file):
        url = f"mqtts://plant@127.0.0.1:{broker.secure_port}"
        settings = MqttSettings(broker=Broker.parse(url), password=password, ca_file=ca_file)
        return serving(OVENS, mqtt=settings)

    with broker.watch() as payloads:
        with connected("sesame", None):
            eventually(lambda: "certificate verify failed" in caplog.text)
        with connected("sesame?", str(certificate)):
            eventually(lambda: "refused the connection" in caplog.text)
        assert payloads("rtubus/status") == []
        with connected("sesame", str(certificate)):
            eventually(lambda: values(payloads))
    assert "sesame" not in caplog.text


@pytest.mark.parametrize("deadband", [("pvv", 1), ("Pb", 1), (None, -1)])
def test_a_deadband_that_could_do_nothing_is_refused(stopped_broker, deadband):
    settings = stopped_broker.settings(deadbands=(deadband,))
    with pytest.raises(ConfigError, match="deadband"), serving(OVENS, mqtt=settings):
        pass
