"""The lists of modpoll, Telegraf and Home Assistant must read as they do in those programs."""

import sys

import pytest

from rtubus.errors import ConfigError
from rtubus.profiles import Table


def test_modpoll(imported, sample):
    pump = imported(sample("modpoll.csv"))
    assert (pump.place("speed"), pump["speed"].unit) == (("holding", 100), "rpm")
    assert pump.value("volume", "86A0 0001") == 100
    assert [pump.value(name, "0200") for name in ("running", "dry")] == [False, True]
    assert pump.value("tag", "5075 6D70 2031 0000") == "Pump 1"
    assert (pump.place("pressure"), pump.value("pressure", "C03F 0000")) == (("input", 16), 1.5)
    assert pump.place("lamps_25") == ("coil", 25) and "lamps_26" not in pump.profile
    assert pump.writable == {"speed", *(f"valves_{n}" for n in range(16, 24))}
    assert pump.profile.readable(Table.HOLDING) == set(range(100, 112))
    assert pump.left_out == []


def test_modpoll_bools_that_cannot_be_groups_are_single_coils(imported):
    found = imported("device,d,1\npoll,coil,4,2,BE_BE\nref,a,4,bool,rw\nref,b,5,bool,r")
    assert [found.place(name) for name in "ab"] == [("coil", 4), ("coil", 5)]


def test_modpoll_rows_that_cannot_be_carried(imported):
    found = imported(
        "device,d,1\npoll,holding_register,0,4,BE_BE\nref,a,0,int16,r\nref,b,9,int16,r\n"
        "ref,c,1,int24,r\npoll,input_register,0,4,PDP\nref,d,0,int16,r"
    )
    assert list(found.profile.points) == ["a"]
    assert [each.split(":")[0] for each in found.left_out] == [f"line {n}" for n in (4, 5, 6, 7)]


def test_of_several_devices_one_is_chosen_unless_they_are_alike(imported):
    block = "device,{}\npoll,holding_register,0,9,BE_BE\nref,a,{},int16,r\n"
    alike = block.format("left,1", 3) + block.format("right,2", 3)
    assert imported(alike).place("a") == ("holding", 3)
    mixed = alike + block.format("fan,5", 4)
    with pytest.raises(ConfigError, match="give --device 'left:1', 'right:2' or 'fan:5'"):
        imported(mixed)
    for wanted in ("fan", "5", "fan:5"):
        assert imported(mixed, device=wanted).place("a") == ("holding", 4)
    with pytest.raises(ConfigError, match="no device 'pump'"):
        imported(mixed, device="pump")


def test_options_for_tables_are_not_silently_ignored(imported, sample):
    with pytest.raises(ConfigError, match="a modpoll file, which has wire addresses"):
        imported(sample("modpoll.csv"), addresses="reference")


def test_telegraf_register_style(imported, sample):
    boiler = imported(sample("telegraf.conf"))
    assert boiler.place("burner") == ("coil", 4)
    assert boiler.value("flow", "FFF6") == -1
    assert boiler.value("hours", "0002 0001") == 65538  # FLOAT32 is no float in this style
    assert boiler.value("ratio", "0000 C03F") == 1.5
    assert boiler.value("stage", "FE01") == -2
    assert (boiler.writable, boiler.profile.pause) == (set(), 0.05)
    assert boiler.left_out == ["line 16: odd: its addresses do not follow each other"]


@pytest.mark.parametrize(
    ("style", "group", "field"),
    [("request", 'register = "input"', ""), ("metric", "", 'register = "input",')],
)
def test_telegraf_request_and_metric_styles(imported, style, group, field):
    found = imported(
        f"""[[inputs.modbus]]
        configuration_type = "{style}"
        coils = [{{ name = "unused", address = [0] }}]
        [[inputs.modbus.{style}]]
        slave_id = 1
        byte_order = "CDAB"
        {group}
        fields = [
          {{ {field} address = 0, name = "level", type = "FLOAT32", scale = 10.0 }},
          {{ {field} address = 2, type = "UINT32", omit = true }},
          {{ {field} address = 4, name = "low", type = "BIT", bit = 3 }},
          {{ {field} address = 5, name = "tag", type = "STRING", length = 2 }},
        ]"""
    )
    assert (found.place("level"), found.value("level", "0000 3FC0")) == (("input", 0), 15)
    assert (found.value("low", "0008"), found.value("tag", "4142 4300")) == (True, "ABC")
    assert found.profile.readable(Table.INPUT) == set(range(7))
    assert found.left_out == ["line 3: coils: Telegraf ignores it under this configuration_type"]


def test_home_assistant(imported, sample):
    attic = imported(sample("home_assistant.yaml"))
    assert (attic.place("Supply air"), attic.place("extract_air")) == (("input", 16), ("input", 17))
    assert [attic.value("extract_air", word) for word in ("0258", "8000")] == [20, "unavailable"]
    assert (attic.place("energy_1"), attic.value("energy_1", "0002 0001")) == (
        ("holding", 22),
        65538,
    )
    assert (attic.place("filter"), attic.place("boost")) == (("discrete", 3), ("coil", 5))
    assert attic.value("hall_temperature", "002B") == 21.5
    assert attic["hall_target"].describe_range() == "5.0 to 28.0 °C"
    assert (attic["hall_mode"].encode("heat"), attic["hall_mode"].write_function) == ((1,), 16)
    assert attic.writable == {"Boost", "hall_target", "hall_mode"}
    assert attic.left_out == []


@pytest.mark.parametrize(
    ("keys", "address", "words", "value"),
    [
        ("swap: byte", 8, "FEFF", -2),
        ("data_type: float32, swap: word_byte", 8, "0000 C03F", 1.5),
        ("data_type: string, count: 2", 8, "4142 4300", "ABC"),
        ("data_type: custom, count: 2, structure: '<f'", 8, "0000 C03F", 1.5),
        ("data_type: custom, count: 2, structure: '>2xH'", 9, "FFFE", 65534),
        ("data_type: custom, count: 1, structure: '>xb'", 8, "01FE", -2),
        ("data_type: uint32, nan_value: '0xFFFFFFFF'", 8, "FFFF FFFF", "unavailable"),
        ("data_type: float32, nan_value: -9999", 8, "C61C 3C00", "unavailable"),
        ("data_type: float32, nan_value: 0xFF7FFFFF", 8, "FF7F FFFF", "unavailable"),
        ("scale: '1e-2'", 8, "0064", 1),
    ],
)
def test_home_assistant_sensors(imported, keys, address, words, value):
    found = imported(f"- sensors:\n  - {{name: a, address: 8, {keys}}}")
    assert (found.place("a")[1], found.value("a", words)) == (address, value)


def test_home_assistant_commands_share_a_register_with_each_other_and_a_sensor(imported):
    found = imported(
        """modbus:
        - sensors: [{name: state, address: 1}]
          covers: [{name: gate, address: 7, input_type: coil, status_register: 8}]
          switches:
          - {name: start, address: 1, command_on: 6, command_off: 7}
          - {name: jog, address: 1, command_on: 8, command_off: 7}
          - {name: pump, address: 2, verify: {address: 3, input_type: input, state_on: 5}}"""
    )
    assert [found[name].encode("on") for name in ("start", "jog", "pump")] == [(6,), (8,), (1,)]
    assert (found.place("pump_state"), found.value("pump_state", "0005")) == (("input", 3), "on")
    assert found.value("gate_state", "0002") == "opening"
    assert found.left_out == []


def test_entities_that_differ_only_in_name_are_one_point(imported):
    found = imported("- sensors: [{name: a, address: 1}, {name: b, address: 1}]")
    assert found["a"] is found["b"] and found.left_out == []


def test_home_assistant_parts_that_cannot_be_carried(imported):
    found = imported(
        """modbus:
        - switches: !include switches.yaml
          sensors:
          - {name: a, address: 0, max_value: 9}
          - {name: b, address: !secret where}
          - {name: c, address: 2, data_type: custom, count: 2, structure: ">2h"}"""
    )
    assert list(found.profile.points) == ["a"]
    for omission, start in zip(
        found.left_out,
        ["line 2: switches: !include", "line 4: a: only max", "line 5: b:", "line 6: c:"],
        strict=True,
    ):
        assert omission.startswith(start)


def test_yaml_without_its_library_says_what_to_install(imported, sample, monkeypatch):
    monkeypatch.setitem(sys.modules, "yaml", None)
    with pytest.raises(ConfigError, match=r"pip install 'rtubus\[yaml\]'"):
        imported(sample("home_assistant.yaml"))


@pytest.mark.parametrize("key", ["reverse_order: true", "register_type: input", "scal: 0.1"])
def test_a_home_assistant_sensor_with_an_unknown_key_is_left_out(imported, key):
    found = imported(f"sensors:\n- {{name: a, address: 1}}\n- {{name: b, address: 2, {key}}}")
    assert list(found.profile.points) == ["a"]
    assert found.left_out[0].startswith(f"line 3: b: the key '{key.partition(':')[0]}'")


def test_telegrafs_processors_are_pointed_out(imported):
    text = '[[inputs.modbus]]\ncoils = [{name = "a", address = [0]}]\n[[processors.scale]]'
    assert "processors" in imported(text).assumed
