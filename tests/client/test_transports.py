"""Both transports against a scripted peer on loopback, which does what our server never would."""

import asyncio
import contextlib
import gzip
import socket
import threading
import time

import pytest

from roshi import AsyncClient, Client, ConfigError, InputError, OverloadedError, UnavailableError
from tests.harness.waiting import eventually

RECEIPT = b'{"inserted":1}'
GOOD = b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%b" % (len(RECEIPT), RECEIPT)
EVENT = [("k", 1, "m")]
#: More than the sockets' buffers take.
HUGE = [("k", 1, b"m" * 12 * 2**20)]


class Peer:
    """Calls `script(peer, connection)` for each connection, and then closes that."""

    def __init__(self, script):
        self.heads, self.accepted, self.closed, self.ended = [], 0, 0, threading.Event()
        self._script, self._listener = script, socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def take(self, connection, *, body=True):
        """Reads one request. At the end of the connection it raises, which ends the script."""
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            head += connection.recv(1) or self._raise()
        self.heads.append(head)
        left = int(head.lower().partition(b"content-length:")[2].split()[0]) if body else 0
        while left:
            left -= len(connection.recv(min(left, 2**20)) or self._raise())

    def stop(self):
        self.ended.set()
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _raise(self):
        raise ConnectionError

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                self.accepted += 1
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection):
        with connection, contextlib.suppress(OSError):
            self._script(self, connection)
        self.closed += 1


@pytest.fixture(params=[Client, AsyncClient])
async def meet(request):
    """`meet(script)` gives the peer, and an `insert` to await."""
    async with contextlib.AsyncExitStack() as cleanup:

        def start(script, prefix="", **options):
            cleanup.callback((peer := Peer(script)).stop)
            client = request.param(peer.url + prefix, **{"retries": 0} | options)
            if request.param is AsyncClient:
                cleanup.push_async_callback(client.aclose)
                return peer, client.insert
            cleanup.callback(client.close)
            return peer, lambda events: asyncio.to_thread(client.insert, events)

        yield start


def answering(*answers):
    def script(peer, connection):
        for answer in answers:
            peer.take(connection)
            connection.sendall(answer)

    return script


async def test_a_connection_is_kept_and_the_environments_proxy_is_not_used(meet, monkeypatch):
    proxy, _ = meet(answering())
    monkeypatch.setenv("http_proxy", proxy.url)
    monkeypatch.setenv("no_proxy", "")
    peer, insert = meet(answering(GOOD, GOOD, GOOD), prefix="/a%2Fb", token="t")
    assert [await insert(events) for events in (EVENT, HUGE, EVENT)] == [1, 1, 1]
    assert (peer.accepted, proxy.accepted) == (1, 0)
    assert peer.heads[0].startswith(b"POST /a%2Fb/v1/insert?encoding=base64 HTTP/1.1\r\n")
    assert b"authorization: bearer t\r\n" in peer.heads[0].lower()


@pytest.mark.parametrize("noticed", [True, False], ids=["while idle", "as the next request arrives"])
async def test_a_kept_connection_that_the_server_closes_costs_no_retry(meet, noticed):
    peer, insert = meet(answering(GOOD) if noticed else answering(GOOD, b""))
    await insert(EVENT)
    await eventually(lambda: peer.closed == noticed)
    assert await insert(EVENT) == 1


@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.0 200 OK\r\n\r\n" + RECEIPT,
        GOOD.replace(b"OK", b"OK\r\nConnection: close\r\nx-name: \xff"),
        GOOD.replace(b"OK", b"OK\r\nConnection: close\r\nset-cookie: " + b"c" * 60_000),
        b"HTTP/1.0 200 OK\r\ncontent-encoding: gzip\r\n\r\n" + gzip.compress(RECEIPT),
        GOOD.replace(b"OK", b"OK\r\nConnection: close\r\nx-policy: one,\r\n two"),
    ],
    ids=[
        "ended by the connection",
        "the last on its connection",
        "a long header",
        "in gzip",
        "a folded header",
    ],
)
async def test_other_forms_of_a_good_answer(meet, answer):
    _, insert = meet(answering(answer))
    assert [await insert(EVENT), await insert(EVENT)] == [1, 1]


@pytest.mark.parametrize("meet", [Client], indirect=True)
async def test_what_a_server_says_unasked_is_no_later_calls_answer(meet):
    peer, insert = meet(answering(GOOD + b"HTTP/1.1 400 Bad\r\ncontent-length: 0\r\n\r\n", GOOD))
    assert [await insert(EVENT), await insert(EVENT)] == [1, 1]
    peer, insert = meet(answering(GOOD, b"HTTP/1.1 408 Idle\r\ncontent-length: 0\r\n\r\n"), retries=1)
    assert [await insert(EVENT), await insert(EVENT), peer.accepted] == [1, 1, 2]


EARLY_HINTS = b"HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\n"


@pytest.mark.parametrize("meet", [AsyncClient], indirect=True)
async def test_aiohttp_waits_for_what_follows_an_interim_answer(meet):
    _, insert = meet(answering(EARLY_HINTS + GOOD))
    assert [await insert(EVENT), await insert(EVENT)] == [1, 1]


@pytest.mark.parametrize("meet", [Client], indirect=True)
async def test_on_urllib3_an_interim_answer_fails_its_call_and_the_final_one_reaches_no_other(meet):
    peer, insert = meet(answering(EARLY_HINTS, GOOD))
    for _ in range(2):
        with pytest.raises(ConfigError, match="HTTP 103"):
            await insert(EVENT)
    assert peer.accepted == 2


@pytest.mark.parametrize(
    ("answer", "kind", "cause"),
    [
        (b"", UnavailableError, "connection was lost"),
        (GOOD[:-3], UnavailableError, "connection was lost"),
        (b"-ERR unknown command 'Bearer s3cret'\r\n\r\n", UnavailableError, "not HTTP"),
        pytest.param(
            b"HTTP/1.1 200 OK\r\nx: " + b"s3cret" * 10**5, UnavailableError, "not HTTP", id="endless"
        ),
        (
            b"HTTP/1.1 307 Go\r\nLocation: https://me:s3cret@a.test/b?t=s3cret\r\ncontent-length: 0\r\n\r\n",
            ConfigError,
            "HTTP 307. redirects to 'https://a.test/b'",
        ),
        (b"HTTP/1.1 502 Bad\r\nContent-Type: text/html\r\n\r\ns3cret", UnavailableError, "502, 'text/html'"),
    ],
)
async def test_a_broken_answer_is_named_and_not_quoted(meet, answer, kind, cause):
    _, insert = meet(answering(answer))
    with pytest.raises(kind, match=cause) as caught:
        await insert(EVENT)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    ("events", "said"), [(EVENT, b""), (EVENT, GOOD[:-3]), (HUGE, b"")], ids=["head", "body", "upload"]
)
async def test_silence_at_any_point_times_out(meet, events, said):
    def script(peer, connection):
        peer.take(connection, body=False)
        connection.sendall(said)
        peer.ended.wait()

    with pytest.raises(UnavailableError, match="timed out"):
        await meet(script, timeout_s=0.1)[1](events)


async def test_a_late_answer_reaches_no_later_call(meet):
    timed_out = threading.Event()

    def script(peer, connection):
        peer.take(connection)
        first = len(peer.heads) == 1
        timed_out.wait()
        connection.sendall(b"HTTP/1.1 400 Late\r\ncontent-length: 0\r\n\r\n" if first else GOOD)
        peer.ended.wait()

    _, insert = meet(script, timeout_s=0.5)
    with pytest.raises(UnavailableError, match="timed out"):
        await insert(EVENT)
    timed_out.set()
    assert await insert(EVENT) == 1


def trickling(peer, connection):
    """Is never silent for long, and takes 1.4 s."""
    peer.take(connection)
    connection.sendall(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")
    for byte in RECEIPT:
        time.sleep(0.1)
        connection.sendall(b"1\r\n%c\r\n" % byte)
    connection.sendall(b"0\r\n\r\n")


async def test_a_slow_answer_is_no_timeout_but_a_long_wait_for_a_turn_is(meet, monkeypatch):
    for transport in ("sync", "async"):
        monkeypatch.setattr(f"roshi.client.{transport}_transport.MAX_CONNECTIONS", 1)
    peer, insert = meet(trickling, timeout_s=0.7)
    first = asyncio.ensure_future(insert(EVENT))
    await eventually(lambda: peer.heads)
    with pytest.raises(OverloadedError, match="connections are in use"):
        await insert(EVENT)
    assert await first == 1


async def test_a_refusal_before_the_body_is_sent_is_heard(meet):
    def script(peer, connection):
        peer.take(connection, body=False)
        connection.sendall(b"HTTP/1.1 413 Too large\r\ncontent-length: 0\r\n\r\n")
        while connection.recv(2**20):  # as nginx does, lest a reset overtake the answer
            pass

    with pytest.raises(InputError, match="HTTP 413"):
        await meet(script)[1](HUGE)
