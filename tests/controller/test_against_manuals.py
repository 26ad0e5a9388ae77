"""Commissioning, on devices that share nothing with our profiles."""

from dataclasses import replace
from itertools import count

import anyio
import pytest

import rtubus
from rtubus import ConfigError, Incomplete, NotVerified, Refused
from rtubus.controller.program_file import load_program
from rtubus.sim import Line
from rtubus.sim.device import refusal
from tests.support.literal import END, a_k, a_km1, a_km5, an_x34, attached
from tests.support.virtual import virtual

HOUR, MINUTE, DAY, TYPE = EVENT = range(0x2C00, 0x2C04)
NIGHTLY_STANDBY = {HOUR: 22, MINUTE: 0, DAY: 7, TYPE: 2}
DAILY_DEFROST = {HOUR: 6, MINUTE: 30, DAY: 8, TYPE: 5}
CHECKSUM = 0x500
K_PROGRAM = [0x244, *range(0x246, 0x249), *range(0x2858, 0x2871)]
NO_ORDER_CODE = range(0x80A, 0x819)


async def backup_of(literal):
    async with attached(literal) as (device,):
        return await device.backup()


# Restore has the guards of the single commands


@pytest.mark.parametrize("failing", range(1, 7))
@virtual
async def test_an_event_is_whole_or_off_whichever_write_fails(failing):
    x34, writes, states = an_x34(NIGHTLY_STANDBY), count(1), []

    def on_write(address, word, now):
        states.append({at: x34.holding[at] for at in EVENT})
        if address != CHECKSUM and next(writes) == failing:
            raise refusal(3)

    x34.on_write = on_write
    values = {"hour": 6, "minute": 30, "day": "daily", "type": "defrost"}
    backup = rtubus.Backup(profile="x34", parameters={f"event1.{k}": v for k, v in values.items()})
    async with attached(x34) as (device,):
        if failing == 6:  # there are only five
            assert (await device.restore(backup)).verified
        else:
            with pytest.raises(Incomplete, match=r"Event 1 (is|may be) left off"):
                await device.restore(backup)
    states.append({at: x34.holding[at] for at in EVENT})
    assert all(state in (NIGHTLY_STANDBY, DAILY_DEFROST) or not state[DAY] for state in states)
    assert (states[-1] == DAILY_DEFROST) == (failing == 6)


@pytest.mark.parametrize("status", [2, 3], ids=["run", "hold"])
@virtual
async def test_a_timer_that_is_under_way_needs_force(status):
    backup, k = await backup_of(a_k({0x2855: 230})), a_k({0x245: status})
    async with attached(k) as (device,):
        with pytest.raises(ConfigError, match="the timer is under way"):
            await device.restore(backup)
        assert k.written() == []
        await device.restore(backup, force=True)
    assert k.written() == [(0x2855, 230)]


@virtual
async def test_a_program_below_the_lowest_setpoint_is_named_before_any_write():
    cold = {0x284A: 1500, 0x2887: 45, 0x288A: 2500, 0x2839: 0}  # SPLL is above the first segment
    backup = await backup_of(a_km5(cold | {0x284B: 3000}))
    km5 = a_km5({0x284A: 1200, 0x2885: 1800})
    program = {at: km5.holding[at] for at in range(0x2880, 0x28A3)}
    async with attached(km5) as (device,):
        preview = await device.restore(backup, dry_run=True)
        assert "program 1 cannot be restored, for P1.S1" in str(preview)
        with pytest.raises(ConfigError, match=r"program 1 cannot be restored, for P1\.S1.*SPLL"):
            await device.restore(backup)
        assert km5.written() == []
        with pytest.raises(Incomplete, match="program 1 is left as it is"):
            await device.restore(backup, force=True)
    assert km5.holding[0x284B] == 3000
    assert {at: km5.holding[at] for at in program} == program


@virtual
async def test_such_a_program_is_written_while_the_old_limits_allow_it():
    source, km5 = a_km5({0x284A: 1500}), a_km5({0x2885: 1800, 0x288A: END})
    backup = await backup_of(source)
    async with attached(km5) as (device,):
        assert (await device.restore(backup)).verified
    order = [address for address, _ in km5.written()]
    assert order.index(0x2885) < order.index(0x284A)
    assert km5.holding == source.holding


# Whose file it is


@virtual
async def test_a_backup_keeps_the_file_of_another_device_and_a_restore_names_it(tmp_path):
    path, one = tmp_path / "oven1.toml", a_km5({0x284C: 100})
    async with attached(one, a_km5({0x284C: 200}, unit=2, serial=2)) as (oven1, oven2):
        assert (await oven1.backup()).save(path) is None
        first = path.read_bytes()
        assert "oven1.toml was a backup of oven1" in (await oven2.backup()).save(path)
        assert (tmp_path / "oven1.toml.oven1.bak").read_bytes() == first

        report = await oven1.restore(path)
        assert "is a backup of oven2 (unit 2" in str(report)
        assert one.written() == [(6, 200)]
        assert "backup of" not in str(await oven1.restore(tmp_path / "oven1.toml.oven1.bak"))


@virtual
async def test_a_replaced_controller_is_told_by_its_serial_number(tmp_path):
    old, new = [await backup_of(a_km5(serial=serial)) for serial in (1, 2)]
    old.save(path := tmp_path / "oven1.toml")
    assert "serial number 0000000000000001" in new.save(path)
    for setpoint in (1, 2):  # its own older backups are kept apart, and only the last of them
        assert replace(new, parameters={"SP": setpoint}).save(path) is None
    kept = [rtubus.load_backup(each) for each in sorted(tmp_path.glob("*.bak"))]
    assert {each.serial[-1]: each.parameters["SP"] for each in kept} == {"1": 0, "2": 1}


@virtual
async def test_a_file_too_large_to_be_a_backup_is_left_alone(tmp_path):
    (path := tmp_path / "record.db").write_bytes(held := bytes(2_000_000))
    with pytest.raises(rtubus.ConfigError, match="left alone"):
        (await backup_of(a_km5())).save(path)
    assert path.read_bytes() == held


# Identification


@pytest.mark.parametrize(
    ("literal", "profile", "model"),
    [
        (lambda: a_km1("KM3-HCRR"), None, "KM3"),
        (lambda: a_km1("KR3-HCRR", 26), None, "KR3"),
        (lambda: a_km1("KX3-HCRR", 25), None, "KX3"),
        (lambda: a_km1("KM1-HCRR"), "km1e", "KM1E"),
        (lambda: a_k(without=NO_ORDER_CODE), "k", "K48"),
        (lambda: a_k(code=14, name="TLK41"), "k", "TLK41"),
        (lambda: a_k(code=0, name="K49P", without=[*NO_ORDER_CODE, *K_PROGRAM]), "k", "K49P"),
    ],
)
@virtual
async def test_a_device_is_named_by_all_that_it_tells(literal, profile, model):
    (found,) = await rtubus.scan(Line([literal()]), [1])
    async with attached(literal()) as (device,):
        declared = await device.identify()
    for identity in (found.identity, declared):
        assert (identity.profile, identity.model) == (profile, model)
        assert identity.certainty != "possible"


@pytest.mark.parametrize("declared", ["km1e", "km5"])
@virtual
async def test_a_km3_is_not_backed_up_as_something_else(declared):
    async with attached(a_km1("KM3-HCRR"), declared=declared) as (device,):
        with pytest.raises(ConfigError, match=r"a KM3 \(there is no profile for it\)"):
            await device.backup()


@pytest.mark.parametrize(
    ("keys", "force"),
    [
        ({"without": NO_ORDER_CODE}, False),
        ({"code": 14}, False),
        ({"without": K_PROGRAM}, False),
        ({"code": 14, "name": "", "without": [*NO_ORDER_CODE, *K_PROGRAM]}, True),
    ],
)
@virtual
async def test_any_k_is_backed_up_and_restored(keys, force):
    whole, k = await backup_of(a_k({0x284A: 250})), a_k(**keys)
    async with attached(k) as (device,):
        if force:
            with pytest.raises(ConfigError, match="force goes on"):
                await device.backup()
        own = await device.backup(force=force)
        assert (await device.restore(whole, force=force)).verified
        assert [each.point for each in await device.diff(own, force=force)] == ["SP1"]
        assert (await device.restore(own, force=force)).verified
    assert k.written() == [(6, 250), (6, 0)]


# Not ready


@pytest.mark.parametrize("literal", [a_km5, a_k, an_x34])
@virtual
async def test_a_device_that_is_not_ready_is_said_to_be_so(literal):
    starting = literal()
    starting.busy = 0, 1000
    (found,) = await rtubus.scan(Line([starting]), [1])
    assert (found.identity.profile, "not ready" in found.identity.note) == (None, True)
    async with attached(starting) as (device,):
        for call in (device.identify, device.backup):
            with pytest.raises(Refused, match="not ready"):
                await call()


@virtual
async def test_scan_gives_a_device_a_moment_to_get_ready():
    km5 = a_km5()
    km5.busy = 0, 0.8
    (found,) = await rtubus.scan(Line([km5]), [1])
    assert found.identity.model == "KM5"


@pytest.mark.parametrize("lasting", [0.1, 1.5])
@virtual
async def test_a_spell_of_not_ready_never_leaves_a_backup_short(lasting):
    async def attempt(start):
        x34, began = an_x34(), anyio.current_time()
        x34.absent, x34.busy = {0x280B}, (began + start, began + start + lasting)
        try:
            return (await backup_of(x34)).unavailable, anyio.current_time() - began
        except Refused as error:
            assert "not ready" in str(error)
            return None, None

    absent, takes = await attempt(1000)
    assert absent == ("i.C4",)
    for step in range(6):
        assert (await attempt(takes * step / 6))[0] in (absent, None)


# Run, hold and reset


@pytest.mark.parametrize(
    ("literal", "part", "address"),
    [(a_km5, "programs", 0x244), (a_k, "programs", 0x244), (a_k, "timer", 0x245)],
)
@pytest.mark.parametrize(("action", "before"), [("run", 1), ("run", 3), ("hold", 2), ("reset", 2)])
@virtual
async def test_a_command_succeeds_once_the_status_follows(literal, part, address, action, before):
    controller, obeys = literal({address: before}), False

    def on_write(at, word, now):
        if obeys:
            controller.later(now + 0.04, at, word)
        return "ignore"

    controller.on_write = on_write
    async with attached(controller) as (device,):
        command = getattr(getattr(device, part), action)
        with pytest.raises(NotVerified, match=f"{action} was acknowledged, but"):
            await command()
        obeys = True
        assert (await command()).status == action
    assert len(controller.written()) == 2


# Times as people type them


def program_file(folder, soak):
    path = folder / "program.toml"
    path.write_text(f'time_unit = "hh.mm"\n[[segment]]\nsetpoint = 100\nsoak = {soak}\n')
    return path


@pytest.mark.parametrize(
    ("soak", "word", "remark"),
    [
        ("1.5", 150, 'which is 1 h 50 min. For 1.5 h, write "01:30"'),
        ('"1.5"', 150, 'For 1.5 h, write "01:30"'),
        ("90", 9000, 'which is 90 h. For 90 min, write "01:30"'),
        ('"01:30"', 130, None),
        ('"1.30"', 130, None),
    ],
)
@virtual
async def test_a_soak_that_could_mean_two_things_is_remarked_on(tmp_path, soak, word, remark):
    km5 = a_km5()
    async with attached(km5) as (device,):
        report = await device.programs.write(load_program(program_file(tmp_path, soak)), 1)
    assert km5.holding[0x2887] == word
    assert remark in str(report) if remark else "is taken as" not in str(report)


def test_a_time_without_quotes_is_shown_with_them(tmp_path):
    with pytest.raises(ConfigError, match='soak = "01:30"'):
        load_program(program_file(tmp_path, "01:30"))


@pytest.mark.parametrize("soak", ["1.75", "100", "01:30:00"])
@virtual
async def test_a_soak_that_is_no_time_is_refused_with_an_example(tmp_path, soak):
    km5 = a_km5()
    async with attached(km5) as (device,):
        with pytest.raises(rtubus.InvalidValue, match=r"\d\d:\d\d"):
            await device.programs.write(load_program(program_file(tmp_path, soak)), 1)
    assert km5.written() == []


@virtual
async def test_a_forced_backup_of_another_register_map_says_so():
    km3 = a_km1("KM3")
    km3.holding.update({2: 1, 0x201: 1, 0x282: 3, 0x2802: 3})  # dP's addresses on a KM1E
    async with attached(km3) as (oven,):
        with pytest.raises(rtubus.BadReply, match="seems to have another register map"):
            await oven.backup(force=True)
