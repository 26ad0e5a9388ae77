"""Literal cases for `kx6`, model-labelled from its manual."""

from rtubus.profiles import Quality
from tests.profiles.manuals.device import Manual

MANUAL = Manual(
    "kx6",
    spans=[
        *[(1, 21), (27, 28), (32, 34), (0x200, 0x206), (0x208, 0x208), (0x20A, 0x20A)],
        *[(0x20F, 0x20F), (0x224, 0x227), (0x240, 0x241), (0x250, 0x250), (0x280, 0x2D8)],
        *[(0x2EB, 0x2EB), (0x800, 0x818), (0x2800, 0x2858), (0x286B, 0x286B)],
    ],
    same=[(2, 0x201, 0x281, 0x2801), *[(0x280 + n, 0x2800 + n) for n in range(0x6C)]],
    settings={2: 1, 0x283C: -500, 0x283D: 4000},  # dP, SPLL, SPHL
)

READS = [
    ("pv", {1: 9999}, 999.9, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 0xD8F0}, Quality.UNDERRANGE, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 10000}, Quality.OVERRANGE, ["01 03 00 01 00 02 95 CB"]),
    ("power", {4: 10000}, 100.0, ["01 03 00 04 00 01 C5 CB"]),
    ("alarms.potentiometer", {10: 0x2000}, True, ["01 03 00 0A 00 01 A4 08"]),
    ("status.calibrating", {12: 0x2000}, True, ["01 03 00 0C 00 01 44 09"]),
    ("valve_position", {32: 37}, 37, ["01 03 00 20 00 01 85 C0"]),
    ("valve_position", {32: 10003}, Quality.UNAVAILABLE, ["01 03 00 20 00 01 85 C0"]),
    ("potentiometer_error", {34: 1}, True, ["01 03 00 22 00 01 24 00"]),
    ("loop_break", {0x20A: 0}, False, ["01 03 02 0A 00 01 A5 B0"]),
    ("state", {0x20F: 0}, "standby", ["01 03 02 0F 00 01 B5 B1"]),
    ("SEnS", {0x2800: 6}, "4.20", ["01 03 28 00 00 01 8D AA"]),
    ("SSC", {0x2802: 0xFF38}, -20.0, ["01 03 28 01 00 02 9C 6B"]),
    ("di.A", {0x280A: 2}, "DI2_reverse", ["01 03 28 0A 00 01 AD A8"]),
    ("o3AL", {0x280E: 17}, 17, ["01 03 28 0E 00 01 EC 69"]),
    ("o3AL.LBA", {0x280E: 4}, True, ["01 03 28 0E 00 01 EC 69"]),
    ("o3Ac", {0x280F: 1}, "rEU", ["01 03 28 0F 00 01 BD A9"]),
    ("o4Ac", {0x2811: 3}, "rEU.r", ["01 03 28 11 00 01 DD AF"]),
    ("cont", {0x2826: 3}, "3Pt", ["01 03 28 26 00 01 6C 61"]),
    ("oP.L", {0x2834: 0xD8F0}, -100.0, ["01 03 28 34 00 01 CC 64"]),
    ("oP.H", {0x2835: 10000}, 100.0, ["01 03 28 35 00 01 9D A4"]),
    ("SS.tH", {0x2838: 0xF830}, "off", ["01 03 00 02 00 01 25 CA", "01 03 28 38 00 01 0C 67"]),
    ("Pot", {0x2839: 2}, "Pot.c", ["01 03 28 39 00 01 5D A7"]),
    ("diSP", {0x284A: 1}, "SPF", ["01 03 28 4A 00 01 AC 7C"]),
    ("PoSi", {0x286B: 1}, "oPEn", ["01 03 28 6B 00 01 FC 76"]),
]

WRITES = [
    ("setpoint", 82.25, {}, ["01 06 00 06 03 37 28 ED"]),
    ("remote_setpoint", -7, {2: 0}, ["01 06 00 10 FF F9 09 BD"]),
    ("power", 55.55, {}, ["01 06 00 04 15 B3 87 2E"]),
    ("control_mode", "manual", {}, ["01 06 00 0F 00 01 78 09"]),
    ("dP", 3, {}, ["01 06 28 01 00 03 91 AB"]),
    ("diF1", "select_SP1_SP2", {}, ["01 06 28 08 00 07 40 6A"]),
    ("di.A", "DI1_reverse", {}, ["01 06 28 0A 00 01 61 A8"]),
    ("o2F", "c.rEG", {}, ["01 06 28 0D 00 02 90 68"]),
    ("o4AL", "potentiometer", {}, ["01 06 28 10 00 10 80 63"]),
    ("o4Ac", "rEU", {}, ["01 06 28 11 00 01 11 AF"]),
    ("HAL2", 0.5, {}, ["01 06 28 1F 00 05 71 AF"]),
    ("LbcA", "both", {}, ["01 06 28 25 00 02 10 60"]),
    ("Auto", "oscillating_on_change", {}, ["01 06 28 27 FF FC 71 D0"]),
    ("HSEt", 0, {}, ["01 06 28 29 00 00 51 A2"]),
    ("Str.t", 120, {}, ["01 06 28 32 00 78 21 87"]),
    ("db.S", 2.5, {}, ["01 06 28 33 00 19 B1 AF"]),
    ("oP.L", -25, {0x2835: 10000}, ["01 06 28 34 F6 3C 86 15"]),
    ("St.P", -25, {}, ["01 06 28 36 FF E7 61 DE"]),
    ("SSt", "07:59", {}, ["01 06 28 37 02 F7 71 42"]),
    ("uSrb", "St.by", {}, ["01 06 28 49 00 05 91 BF"]),
    ("PoSi", "cLoS", {}, ["01 06 28 6B 00 02 70 77"]),
]

REFUSALS = [
    ("valve_position", 50, {}, "read-only"),
    ("P.cAL", "YES", {}, "read-only"),
    ("SP 3", 400.1, {}, "out of range"),
    ("SEnS", 9, {}, "out of range"),
    ("tcH", 0.9, {}, "out of range"),
    ("oP.H", 19.99, {0x2834: 2000}, "out of range"),
    ("o1F", "AL", {}, "no such choice"),
]

DANGEROUS = [
    ("load_defaults", "factory", ["01 06 00 13 FE 1F 79 A7"]),
    ("load_defaults", "user", ["01 06 00 13 FD BB 78 EC"]),
    ("load_defaults", "save_user", ["01 06 00 13 FD 57 79 61"]),
    ("Add", 200, ["01 06 28 52 00 C8 20 2D"]),
    ("bAud", 1200, ["01 06 28 53 00 00 70 7B"]),
    ("trSP", "PErc", ["01 06 28 54 00 02 40 7B"]),
]
