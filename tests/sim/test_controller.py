from datetime import datetime, timedelta

import pytest

from rtubus.errors import ConfigError, InvalidValue
from rtubus.profiles import BUILT_IN, Quality, Table, load_profile
from rtubus.sim import Controller, Line
from tests.sim.master import Master, frame, read, write

LOOPS = ["km5", "k", "km1e", "kx6"]


class Bench(Master):
    """One controller as unit 1, reached over the wire by the names of its points."""

    def __init__(self, profile, **options):
        self.controller = Controller(1, profile, **options)
        self.point = self.controller.profile.point
        super().__init__(Line([self.controller]))

    def raw(self, name):
        return self.words(1, self.point(name).addresses[0])[0]

    def put(self, name, *raw):
        return self.refusal(write(1, self.point(name).write_address, *raw))

    def wait(self, seconds):
        self.raw("pv")
        self.listen(seconds)
        self.raw("pv")


@pytest.mark.parametrize("family", BUILT_IN)
def test_every_point_starts_legal_and_can_be_written_back(family):
    bench = Bench(family, process=False)
    for point in bench.controller.profile.points.values():
        if not point.readable:
            continue
        words = bench.words(1, point.addresses[0], point.width)
        empty = point.name.startswith("haccp") and point.faults
        assert isinstance(bench.controller.get(point.name), Quality) == bool(empty), point
        if point.writable and point.bit is None and not point.command:
            assert bench.put(point.name, *words) is None, point


@pytest.mark.parametrize("family", BUILT_IN)
def test_only_documented_addresses_answer(family):
    bench = Bench(family)
    readable = bench.controller.profile.readable(Table.HOLDING)
    for address in sorted(readable | {each + 1 for each in readable}):
        assert bench.refusal(read(1, address)) == (None if address in readable else 2)


def test_the_manuals_worked_write():
    bench = Bench("km5")
    request = bytes.fromhex("01 10 28 4A 00 02 04 00 64 00 C8 C9 A8")
    assert bench.ask(request) == bytes.fromhex("01 10 28 4A 00 02 69 BE")
    assert (bench.controller.get("SPLL"), bench.controller.get("SPHL")) == (10.0, 20.0)


@pytest.mark.parametrize(
    ("family", "request_", "reply"),
    [
        ("km5", "01 03 0001 0003", "01 03 06 00C8 0001 03E8"),
        ("km5", "01 03 0015 0001", "01 03 02 001B"),
        ("k", "01 03 0015 0001", "01 03 02 000B"),
        ("km1e", "01 03 0015 0001", "01 03 02 0014"),
        ("kx6", "01 03 0015 0001", "01 03 02 001E"),
        ("km5", "01 04 0001 0001", "01 84 01"),
        ("km5", "01 03 2800 0011", "01 83 03"),
        ("km5", "01 03 0015 0002", "01 83 02"),
        ("km5", "01 06 0001 0000", "01 86 02"),
        ("km5", "01 06 2801 0004", "01 86 03"),
        ("km5", "01 06 2845 00AF", "01 86 03"),
        ("km5", "01 10 2800 0011 22" + "0000" * 17, "01 90 03"),
        ("x34", "01 03 0200 0003", "01 03 06 0050 FFC4 0001"),
        ("x34", "01 03 0200 0005", "01 83 03"),
        ("x34", "01 10 2802 0001 02 0000", "01 90 01"),
        ("x34", "01 03 2E00 0002", "01 03 04 2713 2713"),
        ("x34", "01 03 0500 0001", "01 83 02"),
    ],
)
def test_replies_and_exceptions(family, request_, reply):
    assert Bench(family).ask(frame(request_)) == frame(reply)


def test_aliases_are_one_value():
    bench = Bench("k")
    bench.ask(write(1, 6, 555))
    assert [bench.words(1, each)[0] for each in (6, 0x284A, 0x2CA, 3, 0x208)] == [555] * 5


def test_limits_set_by_other_parameters_hold():
    bench = Bench("km5")
    assert bench.put("SPHL", 2000) is None
    assert [bench.put("setpoint", 2001), bench.put("setpoint", 2000)] == [3, None]


def test_a_frame_is_checked_in_order_and_applied_whole_or_not_at_all():
    bench = Bench("km5")
    assert bench.put("SPLL", 0, 500, 501) == 3
    assert bench.words(1, 0x284A, 3) == [-1999, 9999, 1000]
    assert not bench.controller.writes


def test_only_the_x34_ignores_a_broadcast():
    oven, cold = Controller(1, "km5"), Controller(2, "x34")
    assert Master(Line([oven, cold])).ask(write(0, 0x2802, 50)) == b""
    assert (oven.peek(0x2802), cold.peek(0x2802)) == (50, 40)


def test_values_by_name_and_by_address():
    bench = Bench("km5")
    oven = bench.controller
    oven.set("pv", -12.3)
    bench.wait(100)
    assert (bench.raw("pv"), oven.peek(0x200), oven.get("pv")) == (-123, 0xFF85, -12.3)
    oven.set("dP", 2)
    assert oven.get("pv") == -1.23
    oven.set("pv", "overrange")
    assert (bench.raw("pv"), oven.get("pv")) == (10000, Quality.OVERRANGE)
    oven.poke(0x2801, 9)
    assert bench.words(1, 2) == [9]


def test_mistakes_by_hand_name_their_cause():
    oven = Controller(1, load_profile("km5"))
    with pytest.raises(ConfigError, match="did you mean"):
        oven.get("setpont")
    with pytest.raises(InvalidValue, match="out of range"):
        oven.set("dP", 9)
    with pytest.raises(InvalidValue, match="nothing at"):
        oven.peek(22)
    with pytest.raises(InvalidValue, match="reserved"):
        oven.poke(0x800, 1)
    with pytest.raises(ConfigError, match="no clock"):
        oven.clock = datetime(2030, 1, 1)


def test_an_unavailable_point_refuses_every_request_that_touches_it():
    bench = Bench("x34")
    bench.controller.set_available("Pr2", False)
    assert [bench.refusal(read(1, *span)) for span in [(0x200, 2), (0x226, 1), (0x200, 1)]] == [
        6,
        6,
        None,
    ]
    bench.controller.set_available("Pr2", True)
    assert bench.refusal(read(1, 0x200, 2)) is None


@pytest.mark.parametrize("family", BUILT_IN)
@pytest.mark.parametrize("process", [True, False])
def test_the_process_follows_the_setpoint(family, process):
    bench = Bench(family, process=process)
    start = bench.raw("pv")
    bench.put("setpoint", -50)
    bench.wait(5)
    assert (-50 < bench.raw("pv") < start) is process
    bench.wait(600)
    assert bench.raw("pv") == (-50 if process else start)


@pytest.mark.parametrize("family", LOOPS)
def test_standby_shows_everywhere_and_lets_the_oven_cool(family):
    bench = Bench(family)
    get = bench.controller.get
    bench.wait(600)
    assert (get("state"), get("status"), get("pv")) == ("auto", 0b001, 100)
    assert get("power") > 0
    bench.put("control_mode", 2)
    bench.wait(600)
    assert (get("state"), get("oPEr"), get("status")) == ("standby", "St.bY", 0b100)
    assert (get("power"), get("pv")) == (0, 20)


def test_written_power_acts_only_in_manual_mode():
    bench = Bench("km5")
    bench.put("power", 9000)
    assert bench.raw("power") != 9000
    bench.put("oPEr", 1)
    bench.put("power", 9000)
    bench.wait(600)
    assert bench.raw("power") == 9000
    assert bench.controller.get("pv") > 500


def test_the_active_setpoint_is_the_selected_or_the_remote_one():
    bench = Bench("kx6")
    bench.put("setpoint_selection", 2)
    assert bench.raw("active_setpoint") == bench.raw("SP3")
    bench.put("remote_setpoint", 77)
    bench.put("SPLr", 1)
    assert bench.raw("active_setpoint") == 77


def test_commands_of_a_loop_controller():
    bench = Bench("km5")
    bench.controller.set("alarms", "AL1")
    bench.put("alarm_reset", 1)
    assert (bench.raw("alarms"), bench.raw("alarm_reset")) == (0, 0)
    bench.put("autotune", 1)
    assert bench.controller.get("state") == "tuning"
    bench.put("Pb", 999)
    bench.put("load_defaults", -481)
    assert bench.raw("Pb") == 200


@pytest.mark.parametrize(
    ("family", "thing"), [("km5", "program"), ("k", "program"), ("k", "timer")]
)
@pytest.mark.parametrize(("point", "reset"), [("command", 0), ("status", 1)])
def test_run_hold_and_reset(family, thing, point, reset):
    bench = Bench(family)
    seen = []
    for step in (1, 2, 0):
        bench.put(f"{thing}.{point}", reset + step)
        seen.append((bench.controller.get(f"{thing}.status"), bench.raw(f"{thing}.command")))
    assert seen == [("run", 1), ("hold", 2), ("reset", 0)]


def test_link_settings_cut_the_link_after_the_reply():
    bench = Bench("km5")
    assert (bench.raw("Add"), bench.controller.get("bAud")) == (1, "9600")
    assert bench.put("Add", 9) is None
    assert bench.ask(read(1, 1)) == b""
    assert bench.refusal(write(9, bench.point("bAud").write_address, 4)) is None
    assert bench.ask(read(9, 1)) == b""
    assert Line([Controller(1, "km5")], baud=38400).devices[0].get("bAud") == "38400"


def test_the_x34_is_owed_a_checksum_after_parameters_only():
    bench = Bench("x34")
    cold = bench.controller
    bench.put("turbo", 1)
    assert not cold.checksum_owed
    bench.put("setpoint", 30)
    assert (cold.checksum_owed, cold.checksums_written) == (True, 0)
    assert bench.ask(write(1, 0x500, 0x1234)) == write(1, 0x500, 0x1234)
    assert (cold.checksum_owed, cold.checksums_written) == (False, 1)


@pytest.mark.parametrize(
    ("command", "raw", "shown_by", "value"),
    [
        ("turbo", 1, "turbo_active", True),
        ("defrost", 1, "status", "defrost"),
        ("stop_defrost", 0, "status", "defrost"),
        ("standby", 1, "status", "off"),
        ("switch_on", 0, "standby", True),
        ("aux", 1, "Au", True),
        ("eco", 1, "eco_active", True),
        ("haccp_recording", 0, "haccp_disabled", True),
        ("reset_lowest", 1, "Lt", -3),
    ],
)
def test_x34_commands_show(command, raw, shown_by, value):
    bench = Bench("x34")
    bench.controller.set("pv", -3)
    assert bench.controller.get(shown_by) != value
    bench.put(command, raw)
    assert bench.controller.get(shown_by) == value


def test_the_clock_runs_through_midnight_and_shows_in_every_form():
    bench = Bench("x34")
    bench.controller.clock = datetime(2027, 12, 31, 23, 59, 58, 500_000)
    assert bench.words(1, 0x2D03, 4) == [5, 23, 59, 58]
    assert bench.words(1, 0x2D03, 4) == [5, 23, 59, 59]
    assert bench.words(1, 0x2D00, 4) == [28, 1, 1, 6]
    assert bench.words(1, 0x20E, 2) == [1, 600]
    assert bench.words(1, 0x2862, 2) == [6 << 11, 28 | 1 << 7 | 1 << 11]


def test_the_clock_can_be_set_through_an_impossible_date():
    bench = Bench("x34")
    for name, raw in [("day", 31), ("month", 2), ("month", 3), ("second", 0)]:
        assert bench.put(f"clock.{name}", raw) is None
    bench.put("c.CL", 7 | 30 << 5 | 1 << 11)
    assert bench.controller.clock.replace(second=0) == datetime(2025, 3, 31, 7, 30)


def test_an_event_is_the_same_packed_and_unpacked():
    bench = Bench("x34")
    bench.put("c.02", 6 | 45 << 5 | 8 << 11)
    assert bench.words(1, 0x2C04, 3) == [6, 45, 8]
    bench.put("event2.hour", 7)
    assert bench.raw("c.02") == 7 | 45 << 5 | 8 << 11


def test_haccp_records_fill_up_and_are_erased():
    bench = Bench("x34")
    for day in range(1, 12):
        bench.controller.add_haccp("L1", datetime(2026, 3, day, 4, 5), timedelta(minutes=75), -9.5)
        if day == 1:
            assert bench.words(1, 0x2E00, 4) == [1, 26, 3, 1]
            assert bench.words(1, 0x2E06, 4) == [1, 15, -95, 10003]
    assert (bench.raw("haccp1.day"), bench.raw("haccp10.day")) == (2, 11)
    bench.put("haccp_reset", 1)
    assert bench.words(1, 0x2E00, 4) == [10003] * 4


METER = """
format = 1
name = "meter"
point = [
  { name = "volts", table = "input", address = 0, type = "float32" },
  { name = "limit", address = 0, type = "uint32", access = "rw", range = [5, 100000] },
  { name = "relay", table = "coil", address = 3, access = "rw" },
]
"""


def test_a_users_own_profile_is_played(tmp_path):
    path = tmp_path / "meter.toml"
    path.write_text(METER)
    bench = Bench(path)
    meter = bench.controller
    meter.set("volts", 230.5)
    assert bench.ask(read(1, 0, 2, function=4)) == frame("01 04 04 4366 8000")
    assert meter.get("limit") == 5
    assert [bench.put("limit", 1), bench.put("limit", 2, 0), bench.put("limit", 1, 0)] == [
        2,
        3,
        None,
    ]
    bench.ask(frame("01 05 0003 FF00"))
    assert (meter.get("limit"), meter.get("relay")) == (65536, True)
