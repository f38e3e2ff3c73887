"""Headers that a worker remembers give what parsing them again would."""

import random

import pytest

from roshi.errors import InputError
from roshi.server.http import parser
from roshi.server.http.parser import Parser

POST = b"POST /v1/insert?a=1 HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\n\r\n"
GET = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
PIECES = [
    POST + b"abcd",
    POST + b"\r\n\r\n",
    POST + b"ab",
    POST,
    POST + b"abcd" + GET,
    GET,
    GET[:-2],
    GET[:2],
    GET[2:],
    b"\r\n" + GET,
    b"\r\n\r\n" + GET,
    b"\r\n\r\n",
    b"cd",
    b"GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n",
    b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
    b"POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n",
    b"1\r\na\r\n0\r\n\r\n",
    b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\ncd",
    b"GET / HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n",
    b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(GET),
]


class Handler:
    def admit(self, request):
        pass

    def take(self, request, chunk):
        request.body += chunk


def parsed(pieces):
    """The requests in some pieces of one connection, and the error that ends them, if any."""
    ready, error = [], None
    reader = Parser("client", Handler(), ready.append, 2**16)
    try:
        for piece in pieces:
            reader.feed(piece)
    except InputError as raised:
        error = str(raised)
    fields = ("method", "path", "query", "headers", "body", "keep_alive", "version", "awaits_continue")
    return [[getattr(request, field) for field in fields] for request in ready], error


@pytest.fixture(autouse=True)
def nothing_remembered(monkeypatch):
    monkeypatch.setattr(parser, "_blocks", {})


def test_any_series_of_pieces_gives_the_same_requests_either_way(monkeypatch):
    rng = random.Random(1)
    for _ in range(3_000):
        pieces = rng.choices(PIECES, k=4)
        with monkeypatch.context() as patch:
            patch.setattr(parser, "MAX_REMEMBERED_BLOCK_BYTES", 0)
            expected = parsed(pieces)
        assert parsed(pieces) == expected, pieces
    assert {POST[:-4], GET[:-4]} <= parser._blocks.keys()


def test_remembered_headers_are_not_parsed_again(monkeypatch):
    expected = parsed([POST + b"abcd"])
    monkeypatch.setattr(Parser, "_parse", None)
    assert parsed([POST + b"abcd"]) == expected


def test_no_request_follows_a_connect_however_often_it_has_come():
    for _ in range(2):
        reader = Parser("client", Handler(), lambda _: None, 2**16)
        assert not reader.feed(b"CONNECT / HTTP/1.1\r\nHost: localhost\r\n\r\n")


def test_only_so_many_are_remembered():
    for number in range(2 * parser.MAX_BLOCKS_REMEMBERED):
        parsed([b"GET /%d HTTP/1.1\r\nHost: localhost\r\n\r\n" % number])
    assert 0 < len(parser._blocks) <= parser.MAX_BLOCKS_REMEMBERED
