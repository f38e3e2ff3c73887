"""HTTP itself, spoken over a bare socket."""

import gzip
import json
import re
import socket
from urllib.parse import urlencode

import httpx
import pytest

from tests.harness.original import b64, cursor, decoded
from tests.harness.ports import free_port
from tests.harness.traffic import send
from tests.harness.waiting import until

CHUNKED = b"POST /v1/insert HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: %b\r\n\r\n2\r\n[]\r\n0\r\n\r\n"


@pytest.fixture(scope="module")
def server(module_lab):
    return module_lab.server(module_lab.clusters(1), "--max-requests", 50, "--max-body-bytes", 2**20)


def connect(server):
    return socket.create_connection(("127.0.0.1", httpx.URL(server.url).port), timeout=20)


def insert(count=1, headers=b"", version=b"1.1"):
    body = json.dumps([{"key": "k", "score": 1, "member": "m"}] * count).encode()
    return b"POST /v1/insert HTTP/%b\r\nHost: localhost\r\n%bContent-Length: %d\r\n\r\n%b" % (
        version,
        headers,
        len(body),
        body,
    )


def exchange(server, *pieces):
    """All that comes back after we have finished sending."""
    with connect(server) as client:
        for piece in pieces:
            client.sendall(piece)
        client.shutdown(socket.SHUT_WR)
        return client.makefile("rb").read()


def statuses(answers):
    return list(map(int, re.findall(rb"HTTP/1.1 (\d+)", answers)))


def test_pipelined_requests_are_answered_in_order(server):
    answers = exchange(
        server,
        *(insert(n) if n != 7 else b"GET /nowhere HTTP/1.1\r\nHost: localhost\r\n\r\n" for n in range(100)),
    )
    assert statuses(answers) == [200] * 7 + [404] + [200] * 92
    assert list(map(int, re.findall(rb'"inserted":(\d+)', answers))) == [n for n in range(100) if n != 7]


def test_a_request_may_come_a_byte_at_a_time(server):
    assert statuses(exchange(server, *(bytes([byte]) for byte in insert() * 2))) == [200, 200]


def test_an_offer_of_http2_is_declined_and_the_body_kept(server):
    offer = insert(3, b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAA\r\n")
    assert re.findall(rb'"inserted":(\d+)', exchange(server, offer + insert(4))) == [b"3", b"4"]


@pytest.mark.parametrize(
    ("headers", "version", "said", "answered"),
    [
        (b"", b"1.0", b"close", 1),
        (b"Connection: Keep-Alive\r\n", b"1.0", b"keep-alive", 2),
        (b"Connection: close\r\n", b"1.1", b"close", 1),
    ],
)
def test_keeping_the_connection(server, headers, version, said, answered):
    answers = exchange(server, insert(1, headers, version) + insert())
    assert (re.search(rb"connection: (.*)\r", answers)[1], statuses(answers)) == (said, [200] * answered)


def test_expect_100_continue(server):
    head, body = insert(1, b"Expect: 100-continue\r\n").split(b"\r\n\r\n")
    with connect(server) as client:
        client.sendall(head + b"\r\n\r\n")
        assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.sendall(body)
        assert statuses(client.recv(1000)) == [200]
        client.sendall(
            b"POST / HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 99999999\r\n\r\n"
        )
        assert statuses(client.makefile("rb").read()) == [413]


@pytest.mark.parametrize("headers", [b"", b"Connection: close\r\n", b"Expect: 100-continue\r\n"])
def test_a_refused_body_is_read_to_its_end_so_that_the_answer_arrives(server, headers):
    assert statuses(exchange(server, insert(200_000, headers))) == [413]


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (insert().replace(b"Host: localhost\r\n", b""), b"no Host"),
        (insert(200_000).replace(b"Host: localhost\r\n", b""), b"no Host"),
        (insert(1, b"Host: b\r\n"), b"more than one Host"),
        (CHUNKED % b"gzip", b"must be chunked"),
        (CHUNKED % b"gzip, chunked", b"must be chunked"),
        (CHUNKED % b"gzip\r\nTransfer-Encoding: chunked", b"must be chunked"),
    ],
    ids=["no host", "while still sending", "two hosts", "gzip", "gzip and chunked", "on two lines"],
)
def test_a_head_that_http_forbids_is_refused(server, request_, cause):
    answers = exchange(server, request_)
    assert (statuses(answers), cause in answers) == ([400], True)


def test_chunks_are_taken_and_http_1_0_needs_no_host(server):
    old = insert(version=b"1.0").replace(b"Host: localhost\r\n", b"")
    assert statuses(exchange(server, CHUNKED % b"Chunked", old)) == [200, 200]


def test_a_100_waits_for_the_answers_before_it(server):
    head, body = insert(2, b"Expect: 100-continue\r\n").split(b"\r\n\r\n")
    with connect(server) as client:
        client.sendall(insert() * 2 + head + b"\r\n\r\n")
        answers = b""
        while not answers.endswith(b"Continue\r\n\r\n"):
            answers += client.recv(1000)
        client.sendall(body)
        assert statuses(answers + client.recv(1000)) == [200, 200, 100, 200]


def test_http_1_0_is_sent_no_100(server):
    request = insert(1, b"Expect: 100-continue\r\n", b"1.0")
    with connect(server) as client:
        client.sendall(request[:-1])
        assert server.http.get("/healthz").is_success  # so the worker has seen the head
        client.sendall(request[-1:])
        assert statuses(client.makefile("rb").read()) == [200]


@pytest.mark.parametrize("target", [b"/healthz", b"/v1/feed?key=none", b"/docs", b"http://a/healthz#b"])
def test_head_is_get_without_the_body(server, target):
    whole, head = (
        exchange(server, b"%b %b HTTP/1.1\r\nHost: localhost\r\n\r\n" % (method, target))
        for method in (b"GET", b"HEAD")
    )
    body = whole.partition(b"\r\n\r\n")[2]
    assert statuses(head) == [200]
    assert head.endswith(b"content-length: %d\r\n\r\n" % len(body))


def test_head_on_the_originals_path(server):
    answer = exchange(server, b"HEAD / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n[]")
    assert (statuses(answer), answer[-4:]) == ([200], b"\r\n\r\n")
    assert server.http.put("/").headers["allow"] == "GET, POST, DELETE, HEAD"


def test_a_gzip_body_is_unpacked_and_its_unpacked_bytes_are_limited(server):
    def post(packed, coding="gzip"):
        return server.http.post("/v1/insert", content=packed, headers={"content-encoding": coding})

    body = insert(3).partition(b"\r\n\r\n")[2]
    packed = gzip.compress(body.ljust(2**20))
    assert post(packed).json() == post(body, "identity").json() == {"inserted": 3}
    assert post(gzip.compress(body[:9]) + gzip.compress(body[9:]), "GZIP").json() == {"inserted": 3}
    for _ in range(70):  # more than the worker has room for, unless each gives its bytes back
        assert post(gzip.compress(body.ljust(2**20 + 1), 1)).status_code == 413
    for broken in (body, packed[:-1], packed + b"more", packed[:-8] + bytes(8)):
        assert post(broken).json()["error"].startswith("the body is not valid gzip")
    refused = post(packed, "br")
    assert (refused.status_code, refused.headers["accept-encoding"]) == (415, "gzip")
    assert "'br'" in refused.json()["error"]


def test_the_cursor_of_the_longest_member_can_be_used(server):
    key, members = b"k" * 4096, [b"~" * (2**16 - 1) + end for end in (b"c", b"b", b"a")]
    send(server.http, [(key, 1, member) for member in members])

    def get(target, body=""):
        """httpx takes no URL this long."""
        request = f"GET {target} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n{body}"
        return json.loads(exchange(server, request.encode()).partition(b"\r\n\r\n")[2])

    feed = f"/v1/feed?key={key.decode()}&limit=1"
    second = get(f"{feed}&before={get(feed)['older']}")
    assert second["events"][0]["member"].encode() == members[1]
    assert get(f"{feed}&after={second['newer']}")["events"][0]["member"].encode() == members[0]
    query = urlencode({"start": cursor(1, members[0]), "stop": cursor(1, members[2])})
    assert decoded(get(f"/?{query}", json.dumps([b64(key)]))["records"][key.decode()]) == [
        (key, 1, members[1])
    ]


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (b"GET / HTTP/1.1\r\nHost: localhost\r\nx: ".ljust(2**17 + 10, b"y"), b"the headers are longer"),
        (b"GET /v1/feed?key=".ljust(2**18, b"y") + b" HTTP/1.1\r\n\r\n", b"the URL is longer"),
        (b"hello\r\n\r\n", b"not valid HTTP"),
        (b"CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n", b"not valid HTTP"),
        (
            b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n"
            b"Transfer-Encoding: chunked\r\n\r\n[]",
            b"not valid HTTP",
        ),
        (
            b"POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
            b"not valid HTTP",
        ),
        (
            b"GET / HTTP/1.1\r\nHost: localhost\r\nx: ".ljust(2**17 + 99, b"y") + b"\r\n\r\n",
            b"the headers are longer",
        ),
    ],
    ids=["headers", "url", "garbage", "connect", "two lengths", "chunk", "whole"],
)
def test_what_the_parser_refuses(server, request_, cause):
    answers = exchange(server, request_)
    assert (statuses(answers), cause in answers) == ([400], True)


def test_requests_that_are_cut_short_give_their_places_back(server):
    for n in range(400):
        with connect(server) as client:
            client.sendall((insert() * 2)[: -1 - n % 150])
    until(lambda: statuses(exchange(server, insert() * 300)) == [200] * 300)
    assert "Traceback" not in server.log


def test_a_client_that_stalls_is_dropped(lab):
    server = lab.server(lab.clusters(1), "--max-requests", 1, "--idle-timeout", 1)
    with connect(server) as stalled, connect(server) as idle:
        stalled.sendall(insert()[:-1])
        idle.sendall(insert())
        assert stalled.recv(100) == b""
        assert statuses(idle.makefile("rb").read()) == [200]
    server.http = httpx.Client(base_url=server.url, trust_env=False)
    send(server.http, [(b"k", 1, b"m")])


def test_an_idle_connection_outlasts_one_that_stalls(lab):
    script = (
        "import roshi.server.http.connection as c, roshi.cli.main as m; c.TRANSFER_TIMEOUT_S = 1; m.main()"
    )
    port = free_port()
    arguments = ("serve", "--init", "--redis", lab.clusters(1), "--port", port, "--workers", 1)
    server = lab.http_program("-c", script, *arguments, port=port, program="python").wait_until_serving()
    with connect(server) as idle, connect(server) as in_head, connect(server) as in_body:
        idle.sendall(insert())
        assert statuses(idle.recv(1000)) == [200]
        in_head.sendall(insert()[:30])
        in_body.sendall(insert()[:-1])
        assert in_head.recv(100) == in_body.recv(100) == b""
        idle.sendall(insert())
        assert statuses(idle.recv(1000)) == [200]


def test_a_trailer_that_never_ends_is_cut_off(server):
    with connect(server) as client, pytest.raises(ConnectionError):
        client.sendall(b"POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nx: ")
        until(lambda: client.sendall(b"y" * 2**16))


def test_a_client_that_pipelines_and_does_not_read_shuts_nobody_out(server):
    with connect(server) as client:
        client.sendall(b"GET /openapi.json HTTP/1.1\r\nHost: localhost\r\n\r\n" * 2000)
        assert client.recv(12) == b"HTTP/1.1 200"
        send(server.http, [(b"k", 1, b"m")])
