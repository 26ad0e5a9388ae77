from dataclasses import replace

import anyio
import pytest

import rtubus
from rtubus import Backup, ConfigError, Difference, Incomplete
from rtubus.profiles import BUILT_IN
from tests.support.controllers import connected, scramble, set_all, settings, written
from tests.support.lines import writes
from tests.support.virtual import virtual


def some(profile, **parameters):
    return Backup(profile=profile, parameters=parameters)


@pytest.mark.parametrize("profile", BUILT_IN)
@virtual
async def test_backup_scramble_restore_leaves_no_difference(profile, tmp_path):
    async with connected(profile) as (device, controller, line):
        scramble(controller, 1)
        before = settings(controller)
        (await device.backup()).save(path := tmp_path / "backup.toml")
        scramble(controller, 2)
        differing = {name for name, word in settings(controller).items() if word != before[name]}
        assert len(await device.diff(path)) > len(before) / 2

        report = await device.restore(path)

        assert settings(controller) == before
        assert await device.diff(path) == []
        assert report.verified
        days = {f"event{number}.day" for number in range(1, 15)}  # off while the rest changes
        assert sorted(set(report.points("written")) - days) == sorted(differing - days)
        checksum = ["checksum"] * (profile == "x34")
        sent = [name for name in written(line, device.profile) if name not in days]
        assert sent == [*(n for n in report.points("written") if n not in days), *checksum]


@virtual
async def test_a_device_that_matches_gets_no_write_and_no_checksum():
    async with connected("x34") as (device, _, line):
        report = await device.restore(await device.backup())
    assert (report.changes, report.verified, writes(line)) == ((), True, [])


@virtual
async def test_a_dry_run_writes_nothing_and_gives_the_order():
    async with connected("km1e") as (device, controller, line):
        set_all(controller, SPLL=0, SPHL=100, SP=50)
        report = await device.restore(some("km1e", SP=250, SPHL=300, unit="F"), dry_run=True)
    assert [(c.point, c.before, c.wanted, c.status) for c in report.changes] == [
        ("unit", "C", "F", "planned"),
        ("SPHL", 100, 300, "planned"),
        ("SP", 50, 250, "planned"),
    ]
    assert writes(line) == []


LOW = {"S.LS": -30, "S.HS": -10, "SP": -20, "SPE": -15, "SPH": -25}
HIGH = {"S.LS": 10, "S.HS": 30, "SP": 20, "SPE": 25, "SPH": 15}


@pytest.mark.parametrize(
    ("old", "new", "limits"), [(LOW, HIGH, ["S.HS", "S.LS"]), (HIGH, LOW, ["S.LS", "S.HS"])]
)
@virtual
async def test_a_chain_of_limits_moves_either_way(old, new, limits):
    async with connected("x34") as (device, controller, line):
        set_all(controller, **old)
        await device.restore(some("x34", **dict(reversed(new.items()))))
    assert written(line, device.profile) == [*limits, "SP", "SPH", "SPE", "checksum"]
    assert {name: controller.get(name) for name in new} == new


@virtual
async def test_what_the_device_changes_along_with_its_unit_is_read_again_and_put_right():
    async with connected("km1e") as (device, controller, line):
        set_all(controller, SP=100, unit="F")
        backup = await device.backup()
        controller.set("unit", "C")
        controller.on_request = lambda frame: (
            frame[1:4] == b"\x06\x28\x05" and controller.set("SP", 212)
        )
        await device.restore(backup)
    assert written(line, device.profile) == ["unit", "SP"]
    assert controller.get("SP") == 100


@virtual
async def test_nothing_follows_a_unit_that_did_not_take():
    async with connected("km1e") as (device, controller, line):
        controller.on_request = lambda frame: controller.set("unit", "C")
        with pytest.raises(Incomplete, match="do not rely") as caught:
            await device.restore(some("km1e", SP=212, unit="F"))
    assert written(line, device.profile) == ["unit"]
    assert caught.value.report.points("not written") == ("SP",)


@virtual
async def test_a_value_that_does_not_stay_is_reported():
    async with connected("km1e") as (device, controller, _):
        controller.on_request = lambda frame: controller.set("SP", 5)
        with pytest.raises(Incomplete, match="SP: it reads back as 5") as caught:
            await device.restore(some("km1e", SP=20, SP2=30))
    report = caught.value.report
    assert (report.points("differs"), report.points("written")) == (("SP",), ("SP2",))


@virtual
async def test_link_settings_and_actions_are_left_out_even_with_force():
    async with connected("km5") as (device, _, line):
        backup = some("km5", Add=9, bAud="1200", oPEr="St.bY", PAGE=2, SP=33)
        report = await device.restore(backup, force=True)
    assert written(line, device.profile) == ["SP"]
    assert report.points("left out") == ("Add", "bAud", "oPEr", "PAGE")


THREE = {"r.d": 1.1, "r.Ed": 2.2, "r.Hd": 3.3}


@pytest.mark.parametrize(
    ("fault", "options", "second"),
    [("exception", {"code": 3}, "not written"), ("lost_reply", {}, "unknown")],
)
@virtual
async def test_a_failure_says_what_was_written_and_the_checksum_follows(fault, options, second):
    async with connected("x34", retries=0) as (device, controller, line):
        line.faults.script(fault, function=6, nth=2, **options)
        with pytest.raises(Incomplete) as caught:
            await device.restore(some("x34", **THREE))
    statuses = [(change.point, change.status) for change in caught.value.report.changes]
    assert statuses == [("r.d", "written"), ("r.Ed", second), ("r.Hd", "not written")]
    assert written(line, device.profile) == ["r.d", "r.Ed", "checksum"]
    assert not controller.checksum_owed


@virtual
async def test_a_checksum_that_is_refused_fails_the_restore():
    async with connected("x34") as (device, _, line):
        line.faults.script("exception", function=6, nth=4, code=3)
        with pytest.raises(Incomplete, match="checksum") as caught:
            await device.restore(some("x34", **THREE))
    assert not caught.value.report.verified


@pytest.mark.parametrize("frames", range(1, 7))
@virtual
async def test_cancelling_at_any_frame_leaves_a_true_report_and_one_checksum(frames):
    reports = []
    async with connected("x34") as (device, controller, _):
        with anyio.CancelScope() as scope:

            def progress(report):
                if not reports:
                    controller.at_request(frames, scope.cancel)
                reports.append(report)

            await device.restore(some("x34", **THREE), progress=progress)
    assert scope.cancelled_caught
    assert (controller.checksums_written, controller.checksum_owed) == (1, False)
    assert len(reports[-1].changes) == 3
    for change in reports[-1].changes:
        applied = controller.get(change.point) == change.wanted
        assert change.status in ("unknown", "written" if applied else "not written")


@virtual
async def test_every_mistake_is_named_before_anything_is_sent():
    async with connected("km5") as (device, _, line):
        backup = some("km5", dP=1, SPHL=100, SP=150, SP2=20.25, Pbb=1, od=1.75, sphl=100)
        with pytest.raises(ConfigError) as caught:
            await device.restore(backup)
    assert line.requests == []
    expected = ["mean 'Pb'", "SPHL is given twice", "SP cannot be 150", "20.25 exactly", "od can"]
    assert all(a in b for a, b in zip(expected, caught.value.problems, strict=True))


@pytest.mark.parametrize(
    ("real", "declared", "file", "message"),
    [
        ("km5", "km5", "k", "is for the profile k"),
        ("k", "km5", "km5", "identifies as a K series"),
        ("km5", "x34", "x34", "identifies as something else"),
        ("x34", "kx6", "kx6", "identifies as something else"),
    ],
)
@virtual
async def test_another_family_is_refused(real, declared, file, message):
    async with connected(real, declared) as (device, _, line):
        with pytest.raises(ConfigError, match=message):
            await device.restore(some(file, SP=5))
    assert writes(line) == []


@virtual
async def test_a_new_dp_without_the_values_that_it_scales_is_refused():
    async with connected("km5") as (device, _, line):
        with pytest.raises(ConfigError, match=r"changes dP, but lacks .* SP,"):
            await device.restore(some("km5", dP=3))
    assert writes(line) == []


@virtual
async def test_a_sensor_that_the_hardware_lacks_differs_and_is_not_restored():
    async with connected("k") as (device, controller, line):
        backup = some("k", SEnS="4.20")
        held = controller.get("SEnS")
        assert await device.diff(backup) == [Difference(point="SEnS", device=held, backup="4.20")]
        with pytest.raises(ConfigError, match=r"SEnS cannot be '4\.20'"):
            await device.restore(backup)
    assert writes(line) == []


@pytest.mark.parametrize(
    ("profile", "state", "about", "message"),
    [
        ("km5", {"program.status": "run"}, {}, "program 1 is under way"),
        ("km5", {"PAGE": 2, "P1.t1": "09:00"}, {}, "page 1, and page 2 is current"),
        ("km1e", {}, {"model_code": "KM3-HCRR"}, "order code"),
    ],
)
@virtual
async def test_a_doubtful_restore_needs_force(profile, state, about, message):
    async with connected(profile) as (device, controller, line):
        backup = replace(await device.backup(), **about)
        set_all(controller, SP=77, **state)
        with pytest.raises(ConfigError, match=message):
            await device.restore(backup)
        assert writes(line) == []
        assert (await device.restore(backup, force=True)).verified


@virtual
async def test_unavailable_parameters_are_listed_and_restored_once_they_appear():
    async with connected("x34") as (device, controller, _):
        controller.set_available("d.t2", False)
        set_all(controller, **{"i.P2": "EP", "d.tE": 12.5})
        backup = await device.backup()
        assert backup.unavailable == ("d.t2",)

        set_all(controller, **{"i.P2": "oF", "d.tE": 1})
        controller.on_request = lambda frame: controller.set_available(
            "d.tE", controller.get("i.P2") == "EP"
        )
        assert Difference(point="d.tE", device=None, backup=12.5) in await device.diff(backup)
        assert (await device.restore(backup)).points("written") == ("i.P2", "d.tE")
        assert await device.diff(backup) == []


@virtual
async def test_a_parameter_that_stays_unavailable_fails_the_restore_after_the_rest():
    async with connected("x34") as (device, controller, _):
        controller.set_available("r.Ed", False)
        with pytest.raises(Incomplete, match=r"r\.Ed: .* does not have it") as caught:
            await device.restore(some("x34", **THREE))
    assert caught.value.report.points("written") == ("r.d", "r.Hd")


@virtual
async def test_undocumented_values_are_kept_and_compared_but_never_written(tmp_path):
    async with connected("km5") as (device, controller, line):
        controller.poke(0x2845, 175)
        controller.poke(0x2806, 9)
        (await device.backup()).save(path := tmp_path / "odd.toml")
        assert rtubus.load_backup(path).raw == {"inE": 9, "od": 175}
        assert (await device.restore(path)).verified

        set_all(controller, od="off", SP=12)
        assert Difference(point="od", device="off", backup="raw 175") in await device.diff(path)
        with pytest.raises(Incomplete, match="od: raw 175 cannot be written"):
            await device.restore(path)
    assert written(line, device.profile) == ["SP"]


@virtual
async def test_a_setpoint_outside_its_limits_is_restored_while_the_old_limits_allow():
    async with connected("km1e") as (device, controller, line):
        set_all(controller, SP=60, SP2=10, SPLL=50)
        backup, before = await device.backup(), settings(controller)
        assert list(backup.raw) == ["SP2"]
        set_all(controller, SPLL=0, SP2=20)
        await device.restore(backup)
    assert written(line, device.profile) == ["SP2", "SPLL"]
    assert settings(controller) == before
