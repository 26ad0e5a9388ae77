"""Literal cases for `x34`, model-labelled from its manual."""

from datetime import timedelta

from rtubus.profiles import Quality
from tests.profiles.manuals.device import Manual

MANUAL = Manual(
    "x34",
    spans=[
        *[(0x200, 0x234), (0x280, 0x288), (0x28B, 0x28D), (0x500, 0x500), (0x2800, 0x285D)],
        *[(0x2862, 0x288A), (0x2C00, 0x2C37), (0x2D00, 0x2D06), (0x2E00, 0x2E59)],
    ],
    max_read=4,
    settings={0x2800: -500, 0x2801: 500, 0x2802: 40},  # S.LS, S.HS, SP
)
CHECKSUM = "01 06 05 00 00 01 48 C6"  # The manual allows any value.

READS = [
    ("pv", {0x200: 0xFF47}, -18.5, ["01 03 02 00 00 01 85 B2"]),
    ("pv", {0x200: 0xD8F0}, Quality.UNDERRANGE, ["01 03 02 00 00 01 85 B2"]),
    ("Pr2", {0x201: 10000}, Quality.OVERRANGE, ["01 03 02 01 00 01 D4 72"]),
    ("Pr3", {0x203: 10001}, Quality.OVERFLOW, ["01 03 02 03 00 01 75 B2"]),
    ("Pr4", {0x228: 10003}, Quality.UNAVAILABLE, ["01 03 02 28 00 01 05 BA"]),
    ("Ht", {0x205: 9990}, 999.0, ["01 03 02 05 00 01 95 B3"]),
    ("status", {0x206: 3}, "post_defrost", ["01 03 02 06 00 01 65 B3"]),
    ("alarms", {0x207: 0x8200}, 0x8200, ["01 03 02 07 00 01 34 73"]),
    ("alarms.Pr1_underrange", {0x207: 0x0004}, True, ["01 03 02 07 00 01 34 73"]),
    ("alarms.AL", {0x207: 0x4000}, True, ["01 03 02 07 00 01 34 73"]),
    ("alarms2.door", {0x231: 0x0008}, True, ["01 03 02 31 00 01 D4 7D"]),
    ("next_defrost", {0x20C: 175}, 175, ["01 03 02 0C 00 01 45 B1"]),
    ("clock.minute_second", {0x20E: 5907}, "59:07", ["01 03 02 0E 00 01 E4 71"]),
    ("door_open", {0x220: 1}, True, ["01 03 02 20 00 01 84 78"]),
    ("Out4", {0x230: 1}, True, ["01 03 02 30 00 01 85 BD"]),
    ("setpoint", {0x2802: 0xFF24}, -22.0, ["01 03 28 02 00 01 2C 6A"]),
    ("i.uP", {0x2806: 2}, "C1", ["01 03 28 06 00 01 6D AB"]),
    ("i.1F", {0x2810: 0xFFEF}, -17, ["01 03 28 10 00 01 8C 6F"]),
    ("raw_2811", {0x2811: 130}, 130, ["01 03 28 11 00 01 DD AF"]),
    ("d.dC", {0x281A: 0}, "cL", ["01 03 28 1A 00 01 AC 6D"]),
    ("d.di", {0x281B: 600}, "06:00", ["01 03 28 1B 00 01 FD AD"]),
    ("A.L2", {0x2845: 0xFC18}, "off", ["01 03 28 45 00 01 9C 7F"]),
    ("o.04", {0x2853: 13}, "2d", ["01 03 28 53 00 01 7D BB"]),
    ("c.dt", {0x2863: 0xFE19}, 31 << 11 | 12 << 7 | 25, ["01 03 28 63 00 01 7D B4"]),
    ("event14.day", {0x2C36: 9}, "monday_to_friday", ["01 03 2C 36 00 01 6C 94"]),
    ("clock.weekday", {0x2D03: 7}, 7, ["01 03 2D 03 00 01 7D 66"]),
    ("haccp1.type", {0x2E00: 4}, "bo", ["01 03 2E 00 00 01 8D 22"]),
    ("haccp2.type", {0x2E09: 10003}, Quality.UNAVAILABLE, ["01 03 2E 09 00 01 5D 20"]),
    ("haccp7.duration_hours", {0x2E3C: 10003}, Quality.UNAVAILABLE, ["01 03 2E 3C 00 01 4D 2E"]),
    ("haccp10.peak", {0x2E59: 0xFFC9}, -5.5, ["01 03 2E 59 00 01 5D 31"]),
]

WRITES = [
    ("turbo", True, {}, ["01 06 02 80 00 01 48 5A"]),
    ("defrost", True, {}, ["01 06 02 81 00 01 19 9A"]),
    ("stop_defrost", True, {}, ["01 06 02 82 00 01 E9 9A"]),
    ("standby", False, {}, ["01 06 02 84 00 00 C8 5B"]),
    ("alarm_acknowledge", True, {}, ["01 06 02 88 00 01 C9 98"]),
    ("eco", True, {}, ["01 06 02 8B 00 01 39 98"]),
    ("setpoint", -18, {}, ["01 06 28 02 FF 4C 61 AF", CHECKSUM]),
    ("SPH", -25.5, {}, ["01 06 28 04 FF 01 41 9B", CHECKSUM]),
    ("i.SE", "Pt", {}, ["01 06 28 05 00 01 51 AB", CHECKSUM]),
    ("i.uP", "F1", {}, ["01 06 28 06 00 03 20 6A", CHECKSUM]),
    ("i.C4", -1.5, {}, ["01 06 28 0B FF F1 71 DC", CHECKSUM]),
    ("d.di", timedelta(minutes=90), {}, ["01 06 28 1B 00 82 70 0C", CHECKSUM]),
    ("d.dE", timedelta(minutes=90), {}, ["01 06 28 1E 23 28 F9 42", CHECKSUM]),
    ("r.HC", "C", {}, ["01 06 28 2F 00 01 70 63", CHECKSUM]),
    ("A.H1", "off", {}, ["01 06 28 3D FC 18 50 AC", CHECKSUM]),
    ("A.P2", timedelta(hours=2), {}, ["01 06 28 48 00 C8 01 EA", CHECKSUM]),
    ("o.tu", "00:45", {}, ["01 06 28 56 00 2D A0 67", CHECKSUM]),
    ("c.03", 8 << 11 | 30 << 5 | 6, {}, ["01 06 28 66 43 C6 D1 17", CHECKSUM]),
    ("event14.type", "defrost", {}, ["01 06 28 8A 00 05 61 83", CHECKSUM]),
    ("event2.minute", 45, {}, ["01 06 2C 05 00 2D 51 46", CHECKSUM]),
    ("clock.hour", 23, {}, ["01 06 2D 04 00 17 81 69"]),
]

REFUSALS = [
    ("Out1", True, {}, "read-only"),
    ("haccp1.peak", 4, {}, "read-only"),
    ("setpoint", 50.1, {}, "out of range"),
    ("SPE", 3.9, {}, "out of range"),
    ("SPH", 4.1, {}, "out of range"),
    ("t.Lo", "30:01", {}, "out of range"),
    ("c.01", 24, {}, "out of range"),
    ("A.H1", -100, {}, "write 'off'"),
    ("d.dE", 1.75, {}, "not a time"),
]

DANGEROUS = [
    ("haccp_reset", True, ["01 06 02 8D 00 01 D9 99"]),
    ("t.AS", 255, ["01 06 28 5D 00 FF 51 F8", CHECKSUM]),
]
