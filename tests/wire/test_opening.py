"""What `open_bus` makes of its arguments."""

import inspect

import anyio
import pytest

import rtubus
from tests.support.lines import plain_line

SETTINGS = [name for name in inspect.signature(rtubus.open_bus).parameters if name != "port"]


def opened(port, **options):
    async def main():
        async with rtubus.open_bus(port, **options):
            pass

    anyio.run(main)


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_setting_of_the_wrong_type_gets_an_error_that_names_it(setting, tmp_path):
    wrong = [[1], b"N", object(), float("nan"), *([] if setting == "name" else ["false"])]
    if inspect.signature(rtubus.open_bus).parameters[setting].default not in (None, False):
        wrong.append(None)
    for value in wrong:
        with pytest.raises(rtubus.ConfigError, match=setting):
            opened(tmp_path / "absent", **{setting: value})


@pytest.mark.parametrize("port", [None, 5, b"/dev/ttyUSB0", ["/dev/ttyUSB0"], "", "a\0b"])
def test_what_is_no_port_gets_an_example(port):
    with pytest.raises(rtubus.ConfigError, match="/dev/ttyUSB0"):
        opened(port)


@pytest.mark.parametrize("option", [{"rs485_rts": "low"}, {"rs485_delay_after": 0}])
def test_rs485_settings_are_not_ignored_in_silence(option, host):
    with pytest.raises(rtubus.ConfigError, match="only work with rs485"):
        opened(host.pty(plain_line()).name, **option)
    with pytest.raises(rtubus.ConfigError, match="sets its own direction"):
        opened(host.tcp(plain_line()).name, rs485=True, **option)
