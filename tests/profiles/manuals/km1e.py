"""Literal cases for `km1e`, model-labelled from its manual."""

from rtubus.profiles import Quality
from tests.profiles.manuals.device import Manual

MANUAL = Manual(
    "km1e",
    spans=[
        *[(1, 7), (10, 15), (19, 21), (0x31, 0x31), (0x200, 0x208), (0x20E, 0x20F), (0x224, 0x227)],
        *[(0x240, 0x241), (0x244, 0x24B), (0x250, 0x250), (0x280, 0x28A), (0x28D, 0x2C0)],
        *[(0x800, 0x82C), (0x2800, 0x280A), (0x280D, 0x2840)],
    ],
    same=[(2, 0x201, 0x282, 0x2802), *[(0x280 + n, 0x2800 + n) for n in range(0x41)]],
    settings={2: 1, 0x282A: -500, 0x282B: 4000},  # dP, SPLL, SPHL
)

READS = [
    ("pv", {1: 235}, 23.5, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 0xD8F0}, Quality.UNDERRANGE, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 10000}, Quality.OVERRANGE, ["01 03 00 01 00 02 95 CB"]),
    ("SP 2", {7: 0xFFCE}, -5.0, ["01 03 00 02 00 06 64 08"]),
    ("alarms.AL2", {10: 0x0002}, True, ["01 03 00 0A 00 01 A4 08"]),
    ("status.measure_error", {12: 0x1000}, True, ["01 03 00 0C 00 01 44 09"]),
    ("control_mode", {15: 2}, "standby", ["01 03 00 0F 00 01 B4 09"]),
    ("state", {0x20F: 2}, "tuning", ["01 03 02 0F 00 01 B5 B1"]),
    ("heat_cool", {0x31: 1}, "cool", ["01 03 00 31 00 01 D5 C5"]),
    ("overload", {0x20E: 1}, True, ["01 03 02 0E 00 01 E4 71"]),
    ("meter", {0x24A: 365}, 365, ["01 03 02 4A 00 01 A4 64"]),
    ("manual_power", {0x250: 10000}, 100.0, ["01 03 02 50 00 01 85 A3"]),
    ("calibration_month", {0x82B: 11}, 11, ["01 03 08 2B 00 01 F6 62"]),
    ("node", {0x2800: 8}, 8, ["01 03 28 00 00 01 8D AA"]),
    ("SEnS", {0x2801: 1}, "crAL", ["01 03 28 01 00 01 DC 6A"]),
    ("o2F", {0x280E: 1}, "AL", ["01 03 28 0E 00 01 EC 69"]),
    ("o3F", {0x2811: 5}, "St.bY", ["01 03 28 11 00 01 DD AF"]),
    ("o4F", {0x2814: 5}, "riSP", ["01 03 28 14 00 01 CD AE"]),
    ("o2AL.sensor_break", {0x280F: 4}, True, ["01 03 28 0F 00 01 BD A9"]),
    ("AL2t", {0x281F: 5}, "SE.br", ["01 03 28 1F 00 01 BC 6C"]),
    ("HSt.C", {0x2828: 15}, 1.5, ["01 03 00 02 00 01 25 CA", "01 03 28 28 00 01 0D A2"]),
    ("di.St", {0x2834: 9959}, "99:59", ["01 03 28 34 00 01 CC 64"]),
    ("oPEr", {0x2837: 1}, "St.bY", ["01 03 28 37 00 01 3C 64"]),
    ("t.Job", {0x283C: 9999}, 9999, ["01 03 28 3C 00 01 4D A6"]),
]

WRITES = [
    ("setpoint", 65.5, {}, ["01 06 00 06 02 8F 29 0F"]),
    ("setpoint", 6.55, {2: 2}, ["01 06 00 06 02 8F 29 0F"]),
    ("setpoint_selection", "SP2", {}, ["01 06 00 05 00 01 58 0B"]),
    ("alarm_reset", True, {}, ["01 06 00 0D 00 01 D9 C9"]),
    ("heat_cool", "both", {}, ["01 06 00 31 00 02 59 C4"]),
    ("dP", 0, {}, ["01 06 28 02 00 00 21 AA"]),
    ("SSC", -20, {}, ["01 06 28 03 FF 38 30 48"]),
    ("Fil", 2.5, {}, ["01 06 28 06 00 19 A1 A1"]),
    ("IO4.F", "dG2c", {}, ["01 06 28 07 00 02 B0 6A"]),
    ("diF2", "standby", {}, ["01 06 28 09 00 05 90 6B"]),
    ("o1.Ac", "rEU", {}, ["01 06 28 0D 00 01 D0 69"]),
    ("o4AL", "AL2+overload", {}, ["01 06 28 15 00 0A 11 A9"]),
    ("AL1d", "off", {}, ["01 06 28 1D 00 00 10 6C"]),
    ("od", "99:59", {}, ["01 06 28 29 26 E7 0B 88"]),
    ("SPHL", 999.9, {}, ["01 06 28 2B 27 0F AB 96"]),
    ("SP.u", "inf", {}, ["01 06 28 2E 27 10 FA 5F"]),
    ("uSrb", "St.by", {}, ["01 06 28 32 00 03 61 A4"]),
    ("dSPu", "St.bY", {}, ["01 06 28 36 00 02 E1 A5"]),
    ("oPEr", "St.bY", {}, ["01 06 28 37 00 01 F0 64"]),
    ("AH.o", 30, {}, ["01 06 28 40 01 2C 81 F3"]),
]

REFUSALS = [
    ("t.Job", 0, {}, "read-only"),
    ("setpoint", -50.1, {}, "out of range"),
    ("setpoint_selection", 2, {}, "out of range"),
    ("node", 0, {}, "out of range"),
    ("Ab1", 8, {}, "out of range"),
    ("AL1t", "LodE", {}, "no such choice"),
    ("oPEr", "oPLo", {}, "no such choice"),
]

DANGEROUS = [
    ("load_defaults", "factory", ["01 06 00 13 FE 1F 79 A7"]),
    ("Add", "off", ["01 06 28 38 00 00 01 A7"]),
    ("bAud", 9600, ["01 06 28 39 00 02 D1 A6"]),
]
