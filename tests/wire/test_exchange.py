"""How the core waits for a reply, and what it reports, in both framings."""

import pytest
from pytest import approx

from rtubus.wire._core import ffi
from rtubus.wire.driver import JOB, REPORT
from rtubus.wire.frames import seal
from rtubus.wire.messages import other_request, read_request, write_request
from tests.wire.core import CHARACTER, READ, Core, packet, reply

OTHER = read_request(2, 3, 0, 1)
LEAD = 9 * CHARACTER
"""From writing a read until its timeout starts: the request, and the reply's first byte."""


def test_python_packs_jobs_and_unpacks_reports_as_c_lays_them_out():
    job, fields = ffi.new("rtu_job *"), (1, 2, 3, 4, 5, 6, 7, 8, True, False, True)
    JOB.pack_into(memoryview(ffi.buffer(job)), 0, *fields, b"frame")
    *numbers, request = (getattr(job, name) for name, _ in ffi.typeof("rtu_job").fields)
    assert (*numbers, ffi.string(request)) == (*fields, b"frame")
    report = ffi.new("rtu_report *", list(range(1, 8)))
    assert REPORT.unpack_from(ffi.buffer(report)) == tuple(range(1, 8))
    assert REPORT.size == ffi.offsetof("rtu_report", "bytes")


def test_patience_takes_a_slow_reply_while_nothing_else_is_staged():
    core = Core()
    core.ask(patience=2.0)
    core.hear(1.9, reply(7))
    assert core.outcomes() == [("REPLIED", reply(7))]


@pytest.mark.parametrize(("staged", "end"), [(0.01, 0.05 + LEAD), (0.3, 0.3), (9, 0.5 + LEAD)])
def test_another_job_ends_patience_but_never_before_the_timeout(staged, end):
    core = Core()
    core.ask(patience=0.5)
    core.until(staged)
    core.ask(OTHER, timeout=60)
    core.until(10)
    assert core.ended() == [("TIMEOUT", b"", approx(end, abs=1e-6))]


def test_a_reply_that_has_begun_outlasts_patience():
    core = Core()
    core.ask(patience=2.0)
    core.hear(1.5, reply(7)[:3])
    core.ask(OTHER)
    core.hear(1.51, reply(7)[3:])
    assert core.outcomes() == [("REPLIED", reply(7))]


def test_listening_holds_a_reply_back_and_keeps_the_line_quiet():
    core = Core()
    core.ask(listen=0.03)
    core.ask(OTHER)
    core.hear(0.01, reply(7))
    core.until(0.039)
    assert (core.ended(), len(core.written)) == ([], 1)
    core.until(0.041)
    assert (core.ended(), len(core.written)) == ([("REPLIED", reply(7), approx(0.01))], 2)


def test_a_reply_stands_if_the_connection_closes_while_listening():
    core = Core()
    core.ask(listen=0.03)
    core.hear(0.01, reply(7))
    core.stop()
    assert core.outcomes() == [("REPLIED", reply(7))]


def test_a_second_reply_while_listening_withholds_the_value():
    core = Core()
    core.ask(listen=0.03)
    core.hear(0.01, reply(999))
    core.hear(0.03, reply(7))
    assert [name for name, _ in core.outcomes()] == ["STRAY_REPLY", "DOUBLED"]


@pytest.mark.parametrize(("rests", "silence"), [(False, 0.00175), (True, 0.02)])
def test_the_rest_after_an_exception_is_the_jobs_choice(rests, silence):
    core = Core()
    core.ask(rest_after_exception=rests)
    core.ask(OTHER)
    core.hear(0.01, seal(b"\x01\x83\x02"))
    core.until(0.04)
    assert core.written[1][0] == approx(0.01 + silence, abs=1e-6)


@pytest.mark.parametrize(
    ("heard", "outcome"),
    [
        (reply(7)[:2], "CUT_OFF"),
        (reply(7)[:-1], "CUT_OFF"),
        (b"\x01\x03\x08\x00", "GARBLED"),  # the start of some other read's reply
        (reply(7, unit=2)[:5], "GARBLED"),
        (reply(7)[:-1] + b"\x00", "CORRUPT"),
        (seal(b"\x01\x03\x04\x00\x01\x00\x02"), "MISMATCH"),
        (reply(7, unit=2), "TIMEOUT"),
    ],
)
def test_a_failure_reports_what_was_heard(heard, outcome):
    core = Core()
    core.ask()
    core.hear(0.01, heard)
    core.until(1)
    assert core.outcomes()[-1] == (outcome, heard)


def test_modbus_tcp_requests_are_as_the_specification_has_them():
    core = Core("tcp")
    core.ask(read_request(255, 3, 0x6B, 3))
    core.ask(write_request(0, 16, 1, [10, 258]))
    core.hear(0.001, bytes.fromhex("0001 0000 0009 ff 03 06 022b 0000 0064"))
    core.hear(0.002, bytes.fromhex("0002 0000 0006 00 10 0001 0002"))
    assert core.written == [
        (0, bytes.fromhex("0001 0000 0006 ff 03 006b 0003")),
        (0.001, bytes.fromhex("0002 0000 000b 00 10 0001 0002 04 000a 0102")),
    ]
    assert [name for name, _ in core.outcomes()] == ["REPLIED", "REPLIED"]


def test_a_reply_to_an_earlier_connection_does_not_answer_a_later_one():
    old, new = Core("tcp"), Core("tcp", opened=-1.0)
    old.ask()
    new.ask()
    new.hear(0.001, old.written[0][1][:2] + packet(0, reply(999))[2:])
    new.hear(0.002, new.written[0][1][:2] + packet(0, reply(7))[2:])
    assert new.outcomes()[-1] == ("REPLIED", reply(7))


@pytest.mark.parametrize("cut", range(1, 22))
def test_an_orphan_and_the_reply_are_told_apart_wherever_the_stream_is_cut(cut):
    core = Core("tcp")
    core.ask()
    core.until(0.2)
    core.collect()
    core.ask()
    stream = packet(1, reply(999)) + packet(2, reply(7))
    core.hear(0.21, stream[:cut])
    core.hear(0.22 if cut == 11 else 0.51, stream[cut:])  # a packet that has begun is waited for
    assert core.outcomes() == [("STRAY_REPLY", reply(999)), ("REPLIED", reply(7))]


@pytest.mark.parametrize(("orphan", "outcome"), [(1, "REPLIED"), (900, "TIMEOUT")])
def test_the_timeout_starts_again_when_the_gateway_is_done_with_an_earlier_request(orphan, outcome):
    core = Core("tcp")
    core.ask()
    core.ask(OTHER, timeout=0.5)
    core.hear(0.5, packet(orphan, seal(b"\x01\x83\x0b")))
    core.hear(0.9, packet(2, reply(7, unit=2)))
    assert [report.outcome.name for report in core.collect() if report.id == 2] == [outcome]


@pytest.mark.parametrize(
    "frame",
    [
        reply(7, unit=2),
        seal(b"\x01\x04\x02\x00\x07"),
        seal(b"\x01\x03\x04\x00\x07"),
        seal(b"\x01\x83"),
    ],
)
def test_the_right_id_does_not_make_a_wrong_reply_right(frame):
    core = Core("tcp")
    core.ask()
    core.hear(0.01, packet(1, frame))
    assert core.outcomes() == [("MISMATCH", frame)]


@pytest.mark.parametrize(
    ("heard", "outcome"),
    [(packet(1, reply(7))[:-1], "CUT_OFF"), (b"heartbeat" + packet(1, reply(7)), "GARBLED")],
)
def test_nothing_more_is_sent_on_a_stream_that_is_out_of_step(heard, outcome):
    core = Core("tcp")
    core.ask()
    core.ask(OTHER)
    core.hear(0.01, heard)
    core.until(5)
    assert (core.outcomes()[-1], len(core.written)) == ((outcome, heard), 1)


def test_the_header_ends_the_reply_to_an_unknown_function():
    core, frame = Core("tcp"), seal(b"\x01\x2b" + bytes(252))
    core.ask(other_request(1, b"\x2b\x0e\x01\x00"))
    core.hear(0.01, packet(1, frame))
    assert core.outcomes() == [("REPLIED", frame)]


def test_transaction_ids_wrap_round():
    core = Core("tcp")
    core._stage.exchange.transaction = core._stage.exchange.last_answered = 0xFFFE
    for transaction in (0xFFFF, 0, 1):
        core.ask()
        core.hear(core.time, packet(transaction, reply(7)))
        assert core.written[-1][1] == packet(transaction, READ.frame)
        assert core.outcomes() == [("REPLIED", reply(7))]
