"""HTTP as RFC 9112 has it, byte by byte. The answers are read by the standard library's client."""

import gzip
import io
import json
import socket
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPResponse
from itertools import pairwise
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtubus.serve.http import server
from rtubus.serve.http.parser import Parser
from tests.support.lines import writes
from tests.support.service import ANY_PORT, TOKEN, bus, device, exchange, serving

HOST = b"host: localhost\r\n"
VALUE = b"/api/devices/oven/values/pv"
PUT = b"PUT /api/devices/oven/values/setpoint HTTP/1.1\r\n%sauthorization: Bearer %s\r\n" % (
    HOST,
    TOKEN.encode(),
)


@pytest.fixture(scope="module")
def service():
    with serving(bus("ovens", device("oven", 1)), allow_writes=True) as service:
        yield service


def ask(service, request):
    data = exchange(service.address, request)
    received = SimpleNamespace(makefile=lambda mode: io.BytesIO(data))
    response = HTTPResponse(received, method=request.split()[0].decode("latin-1"))
    response.begin()
    return SimpleNamespace(
        status=response.status, headers=response.headers, body=response.read(), raw=data
    )


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET /health HTTP/1.0\r\n\r\n", 200),
        (b"GET /health HTTP/1.0\n\n", 200),
        (b"\r\nGET /health HTTP/1.1\r\n" + HOST + b"\r\n", 200),
        (b"GET /health HTTP/1.1\r\n\r\n", 400),
        (b"GET /health HTTP/1.1\r\n" + HOST + HOST + b"\r\n", 400),
        (b"GET /health HTTP/1.1\r\nhost: a b\r\n\r\n", 400),
        (b"GET /health HTTP/1.1\r\nhost : localhost\r\n\r\n", 400),
        (b"GET http://localhost:8502/health HTTP/1.1\r\nhost: other.example\r\n\r\n", 200),
        (b"GET HTTP://localhost HTTP/1.1\r\n" + HOST + b"\r\n", 200),
        (b"GET http://other.example/health HTTP/1.1\r\n" + HOST + b"\r\n", 403),
        (b"GET health HTTP/1.1\r\n" + HOST + b"\r\n", 400),
        (b"GET /health HTTP/2.0\r\n" + HOST + b"\r\n", 505),
        (b"POST /health HTTP/1.1\r\n" + HOST + b"\r\n", 405),
        (b"BREW /health HTTP/1.1\r\n" + HOST + b"\r\n", 501),
        (b"CONNECT localhost:1 HTTP/1.1\r\n" + HOST + b"\r\n", 501),
        (b"GET /" + b"x" * 9000 + b" HTTP/1.1\r\n" + HOST + b"\r\n", 414),
        (b"GET / HTTP/1.1\r\n" + HOST + b"long: " + b"x" * 40_000 + b"\r\n\r\n", 431),
        (b"GET / HTTP/1.1\r\n" + HOST + b"a: b\r\n" * 9000 + b"\r\n", 431),
        (b"\x16\x03\x01 nonsense\r\n\r\n", 400),
    ],
    ids=lambda each: ascii(each)[:60],
)
def test_each_form_of_request_gets_its_status_and_the_date(service, request_, status):
    answer = ask(service, request_)
    assert answer.status == status
    assert abs(parsedate_to_datetime(answer.headers["date"]).timestamp() - time.time()) < 60


@pytest.mark.parametrize(
    ("rest", "status"),
    [
        (b"content-length: 100000\r\n\r\n" + b"1" * 100_000, 413),
        (b"transfer-encoding: chunked\r\n\r\n" + (b"3e8\r\n" + b"1" * 1000 + b"\r\n") * 20, 413),
        (b"content-length: 2\r\ntransfer-encoding: chunked\r\n\r\n2\r\n55\r\n0\r\n\r\n", 400),
        (b"content-length: 2\r\ncontent-length: 1\r\n\r\n55", 400),
        (b"content-length: -2\r\n\r\n55", 400),
        (b"transfer-encoding: gzip\r\n\r\n55", 400),
        (b"transfer-encoding: gzip, chunked\r\n\r\n2\r\n55\r\n0\r\n\r\n", 501),
    ],
    ids=lambda each: ascii(each)[:60],
)
def test_a_write_whose_body_is_too_long_or_has_no_clear_end_is_not_sent(service, rest, status):
    before = writes(service.lines["ovens"])
    assert ask(service, PUT + rest).status == status
    assert writes(service.lines["ovens"]) == before


def test_a_write_that_is_cut_short_is_not_sent(service):
    before = writes(service.lines["ovens"])
    assert exchange(service.address, PUT + b"content-length: 3\r\n\r\n18") == b""
    assert writes(service.lines["ovens"]) == before


@pytest.mark.parametrize(
    ("rest", "value"),
    [
        (b"transfer-encoding: chunked\r\n\r\n1\r\n4\r\n1;a=b\r\n1\r\n0\r\nlast: word\r\n\r\n", 41),
        (b"connection: upgrade\r\nupgrade: h2c\r\ncontent-length: 2\r\n\r\n42", 42),
    ],
)
def test_a_body_may_come_in_chunks_or_behind_an_offer_of_http_2(service, rest, value):
    assert ask(service, PUT + rest).status == 200
    assert service.sims["oven"].get("setpoint") == value


def test_a_client_that_asks_before_it_sends_a_body_is_told_to_go_on(service):
    with socket.create_connection(service.address, timeout=30) as client:
        client.sendall(PUT + b"expect: 100-continue\r\ncontent-length: 2\r\n\r\n")
        assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.sendall(b"43")
        assert client.recv(1000).endswith(b'{"result":"written"}')


@pytest.mark.parametrize(
    ("rest", "status"),
    [
        (b"/health HTTP/1.1\r\n" + HOST + b"content-length: 99999999\r\n\r\n", 413),
        (b"/health HTTP/1.1\r\n\r\n", 400),
        (b"/nothing HTTP/1.1\r\n" + HOST + b"\r\n", 404),
        (b"/api/events HTTP/1.1\r\n" + HOST + b"\r\n", 200),
        (VALUE + b" HTTP/1.1\r\n" + HOST + b"\r\n", 200),
    ],
)
def test_head_gets_an_answer_and_never_a_body(service, rest, status):
    answer = ask(service, b"HEAD " + rest)
    assert (answer.status, answer.raw.partition(b"\r\n\r\n")[2]) == (status, b"")


def test_a_pipeline_is_answered_in_order_up_to_its_last_request(service):
    targets = [VALUE, VALUE + b"?max_age=0", b"/nothing", VALUE]
    requests = b"".join(b"GET %s HTTP/1.1\r\n%s\r\n" % (target, HOST) for target in targets)
    last = b"GET /health HTTP/1.1\r\n%sconnection: close\r\n\r\n" % HOST
    answers = exchange(service.address, requests + last + requests).split(b"HTTP/1.1 ")[1:]
    assert [int(each[:3]) for each in answers] == [200, 200, 404, 200, 200]
    assert b"connection: close" in answers[-1]


def test_http_1_0_ends_with_its_answer_unless_it_asks_to_go_on(service):
    request = b"GET %s HTTP/1.0\r\n" % VALUE
    with socket.create_connection(service.address, timeout=30) as client:
        client.sendall(request + b"connection: keep-alive\r\n\r\n" + request + b"\r\n")
        assert client.makefile("rb").read().count(b'"point":"pv"') == 2


@pytest.mark.parametrize(
    ("accepted", "packed"),
    [(b"gzip", True), (b"br, GZIP;q=0.5", True), (b"gzip;q=0", False), (b"identity", False)],
)
def test_a_large_answer_is_compressed_for_a_client_that_accepts_that(service, accepted, packed):
    request = b"GET %s HTTP/1.1\r\n%saccept-encoding: %s\r\n\r\n"
    answer = ask(service, request % (b"/api/devices/oven/points", HOST, accepted))
    assert answer.headers["content-encoding"] == ("gzip" if packed else None)
    assert answer.headers["vary"] == "accept-encoding"
    assert json.loads(gzip.decompress(answer.body) if packed else answer.body)["points"]
    assert "content-encoding" not in ask(service, request % (VALUE, HOST, accepted)).headers


def test_a_request_that_never_ends_is_dropped(service, monkeypatch):
    monkeypatch.setattr(server, "REQUEST_TIMEOUT", 0.1)
    with socket.create_connection(service.address, timeout=30) as client:
        client.sendall(b"GET / HTTP/1.1\r\n")
        with suppress(ConnectionResetError):
            assert client.recv(1) == b""


CONVERSATION = b"".join(
    [
        b"GET /a%2Fb?x=1 HTTP/1.1\r\n" + HOST + b"\r\n",
        PUT + b"transfer-encoding: chunked\r\n\r\n1\r\n4\r\n1\r\n1\r\n0\r\n\r\n",
        PUT + b"connection: upgrade\r\nupgrade: h2c\r\ncontent-length: 2\r\n\r\n42",
        b"GET /health HTTP/1.0\n\n",
    ]
)


@given(st.lists(st.integers(0, len(CONVERSATION)), max_size=8))
def test_requests_are_the_same_wherever_the_bytes_are_cut(cuts):
    parser, edges = Parser(ANY_PORT), [0, *sorted(cuts), len(CONVERSATION)]
    for start, end in pairwise(edges):
        parser.feed(CONVERSATION[start:end])
    found = [(each.method, each.path[-1], each.body) for each in parser.requests]
    assert found == [
        ("GET", "a/b", b""),
        ("PUT", "setpoint", b"41"),
        ("PUT", "setpoint", b"42"),
        ("GET", "health", b""),
    ]
