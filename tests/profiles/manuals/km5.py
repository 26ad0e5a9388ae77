"""Literal cases for `km5`, model-labelled from its manual."""

from rtubus.profiles import Quality
from tests.profiles.manuals.device import Manual

MANUAL = Manual(
    "km5",
    spans=[
        *[(1, 21), (26, 29), (0x200, 0x208), (0x20A, 0x20A), (0x20E, 0x20F), (0x224, 0x227)],
        *[(0x240, 0x241), (0x244, 0x244), (0x246, 0x248), (0x24B, 0x24B), (0x24D, 0x24E)],
        *[(0x250, 0x250), (0x800, 0x82C), (0x2800, 0x2867), (0x287D, 0x290E)],
    ],
    same=[(2, 0x201, 0x2801)],
    settings={2: 1, 0x284A: -500, 0x284B: 4000},  # dP, SPLL, SPHL
)

READS = [
    ("pv", {1: 1815}, 181.5, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 1815, 2: 0}, 1815, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 0xFF85, 2: 3}, -0.123, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 0xD8F0}, Quality.UNDERRANGE, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 10000}, Quality.OVERRANGE, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 10001}, Quality.OVERFLOW, ["01 03 00 01 00 02 95 CB"]),
    ("pv", {1: 10003}, Quality.UNAVAILABLE, ["01 03 00 01 00 02 95 CB"]),
    ("active_setpoint", {3: 2000}, 200.0, ["01 03 00 02 00 02 65 CB"]),
    ("power", {4: 10000}, 100.0, ["01 03 00 04 00 01 C5 CB"]),
    ("power", {4: 0xD8F0}, -100.0, ["01 03 00 04 00 01 C5 CB"]),
    ("alarms.overload", {10: 0x1000}, True, ["01 03 00 0A 00 01 A4 08"]),
    ("status.program", {12: 0x0800}, True, ["01 03 00 0C 00 01 44 09"]),
    ("outputs", {11: 0x0008}, 8, ["01 03 00 0B 00 01 F5 C8"]),
    ("out3", {0x226: 1}, True, ["01 03 02 26 00 01 64 79"]),
    ("control_mode", {15: 1}, "manual", ["01 03 00 0F 00 01 B4 09"]),
    ("state", {0x20F: 1}, "auto", ["01 03 02 0F 00 01 B5 B1"]),
    ("program.segment_remaining", {26: 1259}, "12:59", ["01 03 00 1A 00 01 A5 CD"]),
    ("program.status", {0x244: 6}, "hold_wait", ["01 03 02 44 00 01 C5 A7"]),
    ("program.remaining", {0x247: 40000}, 40000, ["01 03 02 47 00 01 35 A7"]),
    ("SSC", {0x2802: 0xF831}, -199.9, ["01 03 28 01 00 02 9C 6B"]),
    ("o3Ac", {0x2817: 2}, "dir.r", ["01 03 28 17 00 01 3D AE"]),
    ("Auto", {0x2838: 0xFFFD}, "oscillating_manual", ["01 03 28 38 00 01 0C 67"]),
    ("od", {0x2845: 175}, Quality.ERROR, ["01 03 28 45 00 01 9C 7F"]),
    ("SSt", {0x2847: 800}, "inf", ["01 03 28 47 00 01 3D BF"]),
    ("SP.u", {0x2853: 10000}, "inf", ["01 03 28 53 00 01 7D BB"]),
    ("P1.S3", {0x288F: 0xE0C0}, "end", ["01 03 00 02 00 01 25 CA", "01 03 28 8F 00 01 BC 41"]),
    ("P2.nE", {0x28A7: 100}, "inf", ["01 03 28 A7 00 01 3C 49"]),
    ("P4.S1", {0x28F1: 3505}, 350.5, ["01 03 00 02 00 01 25 CA", "01 03 28 F1 00 01 DC 59"]),
    ("P4.E6", {0x290E: 1001}, "10.01", ["01 03 29 0E 00 01 ED 95"]),
    (
        "model_code",
        dict(enumerate(b"KM5PHCRRRDSE", 0x80A)),
        "KM5PHCRRRDSE",
        ["01 03 08 0A 00 0C 67 AD"],
    ),
]

WRITES = [
    ("setpoint", 180.5, {}, ["01 06 00 06 07 0D AA 3E"]),
    ("setpoint", 180, {2: 0}, ["01 06 00 06 00 B4 69 BC"]),
    ("SP 4", -12.5, {}, ["01 06 00 09 FF 83 59 99"]),
    ("remote_setpoint", 75, {}, ["01 06 00 10 02 EE 09 23"]),
    ("manual_power", -42.5, {}, ["01 06 02 50 EF 66 44 79"]),
    ("fault_power", -40, {}, ["01 06 00 12 FF D8 68 65"]),
    ("dP", 0, {}, ["01 06 28 01 00 00 D1 AA"]),
    ("SEnS", "4.20", {}, ["01 06 28 00 00 0C 80 6F"]),
    ("o4F", "P.End", {}, ["01 06 28 18 00 04 01 AE"]),
    ("AL3t", "LodE", {}, ["01 06 28 2B 00 06 70 60"]),
    ("tcH", 20, {}, ["01 06 28 3F 00 C8 B1 F0"]),
    ("od", "01:30", {}, ["01 06 28 45 00 82 11 DE"]),
    ("SS.tH", "off", {}, ["01 06 28 48 F8 30 43 A8"]),
    ("PAGE", 2, {}, ["01 06 28 7D 00 02 91 B3"]),
    ("Pr.St", "run", {}, ["01 06 28 7F 00 01 70 72"]),
    ("program.status", "run", {}, ["01 06 02 44 00 02 49 A6"]),
    ("P1.G1", 2.5, {}, ["01 06 28 86 00 19 A0 49"]),
    ("P2.S6", "end", {}, ["01 06 28 C2 E0 C0 68 06"]),
    ("P3.t2", "12:05", {0x28C9: 1}, ["01 06 28 D4 04 B5 03 25"]),
    ("P3.c4", "YES", {}, ["01 06 28 EB 00 01 31 9E"]),
    ("P4.b1", 5, {}, ["01 06 28 F4 00 05 01 9B"]),
    ("P4.b3", "off", {}, ["01 06 28 FE 00 00 E1 9A"]),
]

REFUSALS = [
    ("pv", 20, {}, "read-only"),
    ("state", "auto", {}, "read-only"),
    ("autotune_pending", True, {}, "read-only"),
    ("setpoint", 400.1, {}, "out of range"),
    ("P1.S1", -50.1, {}, "out of range"),
    ("AH.P", 10.9, {0x2864: 100}, "out of range"),
    ("Fuoc", 1.01, {}, "out of range"),
    ("Pr.St", "cont", {}, "out of range"),
    ("od", 1.75, {}, "not a time"),
]

DANGEROUS = [
    ("load_defaults", "factory", ["01 06 00 13 FE 1F 79 A7"]),
    ("Add", 254, ["01 06 28 61 00 FE 50 34"]),
    ("bAud", 19200, ["01 06 28 62 00 03 61 B5"]),
    ("trSP", "rSP", ["01 06 28 63 00 01 B1 B4"]),
]
