"""Real servers that are dead, silent, guarded, or short of replicas."""

import logging
import signal
import socket
import ssl
import sys
from operator import itemgetter

import pytest
import trustme

from roshi import (
    AccessError,
    AsyncClient,
    Client,
    ConfigError,
    OverloadedError,
    QuorumError,
    UnavailableError,
)
from tests.harness.programs import run
from tests.harness.waiting import until


@pytest.fixture
def dead_url():
    """A port that is ours, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def test_a_client_moves_on_from_a_dead_and_a_frozen_server(lab, clusters, server, dead_url):
    first = lab.server(clusters)
    with Client([dead_url, first.url, server.url], retries=0, timeout_s=2) as client:
        client.insert([("failover", score, str(score)) for score in range(3)])
        events = client.iter_feed("failover", page_size=1)
        assert next(events).score == 2
        first.signal_all(signal.SIGSTOP)
        assert [event.score for event in events] == [1, 0]


async def test_the_async_client_fails_over_and_names_the_cause(server, dead_url):
    async with AsyncClient([dead_url, server.url], retries=0) as client:
        assert await client.insert([("k", 1, "m")]) == 1
    async with AsyncClient(dead_url, retries=1) as client:
        with pytest.raises(UnavailableError, match=f"{dead_url}: Connection refused"):
            await client.feed("k")


def test_a_urls_password_stays_out_of_errors_and_logs(server, dead_url, caplog):
    caplog.set_level(logging.DEBUG)
    with Client(dead_url.replace("//", "//me:hunter2@"), retries=0) as client:
        with pytest.raises(UnavailableError, match="refused") as caught:
            client.feed("k")
        assert "hunter2" not in repr(client) + repr(caught.value)
    with Client(server.url.replace("//", "//me:hunter2@") + "/") as client:
        client.feed("k")
    assert "/v1/feed" in caplog.text and "hunter2" not in caplog.text


def test_a_wrong_path_is_a_config_error(server):
    with Client(server.url + "/elsewhere") as client, pytest.raises(ConfigError, match="elsewhere"):
        client.feed("k")


def test_tokens(lab, clusters):
    guarded = lab.server(clusters, "--read-tokens", "s3cret-r", "--write-tokens", "s3cret-w")
    with Client(guarded.url, token="s3cret-w") as client:
        client.insert([("guarded", 1, "m")])
    with Client(guarded.url, token="s3cret-r") as client:
        assert client.feed("guarded").events
        with pytest.raises(AccessError, match="may only read"):
            client.delete([("guarded", 1, "m")])
    for token in (None, "s3cret-x"):
        with Client(guarded.url, token=token) as client, pytest.raises(AccessError) as caught:
            client.select("guarded")
        assert "s3cret" not in repr(client) + repr(caught.value)


@pytest.fixture(scope="module")
def secure(module_lab, clusters, tmp_path_factory):
    """The URL of a server with TLS, and the file of its CA."""
    lab, tmp_path = module_lab, tmp_path_factory.mktemp("tls")
    authority, ca_file, pem = trustme.CA(), tmp_path / "ca.pem", tmp_path / "server.pem"
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    trusting = ssl.create_default_context(cafile=ca_file)
    return lab.server(clusters, "--tls-cert", pem, "--tls-key", pem, verify=trusting).url, ca_file


async def test_https(secure):
    url, ca_file = secure
    with Client(url, ca_file=ca_file) as client:
        client.insert([("tls", 1, "m")])
    async with AsyncClient(url, ca_file=str(ca_file)) as client:
        assert (await client.feed("tls")).events
    with Client(url) as client, pytest.raises(ConfigError, match="not trusted"):
        client.feed("tls")
    async with AsyncClient(url) as client:
        with pytest.raises(ConfigError, match="not trusted"):
            await client.feed("tls")


async def test_an_ssl_context_of_the_callers_is_used(secure):
    url, ca_file = secure
    context = ssl.create_default_context(cafile=ca_file)
    with Client(url, ssl_context=context) as client:
        assert client.insert([("context", 1, "m")]) == 1
    async with AsyncClient(url, ssl_context=context) as client:
        assert (await client.feed("context")).events
    for options in ({"ssl_context": context, "ca_file": ca_file}, {"ssl_context": False}):
        with pytest.raises(ConfigError, match="ssl_context"):
            Client(url, **options)


def test_a_ca_file_is_judged_alike_where_python_is_strict_by_default(secure, monkeypatch):
    strict = ssl.create_default_context()
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    monkeypatch.setattr(ssl, "create_default_context", lambda cafile: strict)
    Client(secure[0])
    assert strict.verify_flags & ssl.VERIFY_X509_STRICT
    Client(secure[0], ca_file=secure[1])
    assert not strict.verify_flags & ssl.VERIFY_X509_STRICT


#: More greenlets than the client has connections, so some wait for their turn.
PATCHED_LATE = """
import ssl, sys
from roshi import Client

url, ca_file = sys.argv[1:]
used = Client(url, ca_file=ca_file, retries=0)
unused = Client(url, ssl_context=ssl.create_default_context(cafile=ca_file), retries=0)
used.count("k")

import gevent.monkey, gevent.pool
gevent.monkey.patch_all()
print(len(gevent.pool.Group().map(used.count, range(120))), unused.count("none").counts["none"])
"""


def test_a_client_made_before_gevents_patch_works_after_it(secure):
    assert run("-c", PATCHED_LATE, *secure, program=sys.executable).stdout == "120 0\n"


def test_https_to_a_plain_server(server):
    client = Client(server.url.replace("http:", "https:"), retries=0)
    with client, pytest.raises(UnavailableError, match="does not speak TLS: try http://"):
        client.feed("k")


def test_lost_replicas_never_look_empty(lab):
    clusters = lab.clusters(2, 1, 1)
    keys = [b"key%d" % number for number in range(20)]
    with Client((server := lab.server(clusters)).url, retries=0) as client:
        client.insert((key, 1, "m") for key in keys)
        until(lambda: all(len(sets) == len(keys) for sets in clusters.contents()))
        lost = [key for key in keys if key + b"+" in clusters[0][0].sets()]
        for instance in clusters.instances[2:]:
            instance.kill()
        assert client.select(keys).degraded
        assert len(list(client.iter_feed(keys, allow_degraded=True))) == len(keys)
        with pytest.raises(UnavailableError, match="too few replicas"):
            next(client.iter_feed(keys))
        with pytest.raises(QuorumError):
            client.insert([(keys[0], 1, "m")])

        clusters[0][0].kill()
        found = client.select(keys)
        assert found.unavailable == client.feed(keys, partial=True).unavailable == lost
        assert set(found.records) == set(keys)
        assert set(found.records.available) == set(keys) - set(lost)
        counted, looked_up = client.count(keys), client.lookup((key, "m") for key in keys)
        assert counted.unavailable == looked_up.unavailable == lost
        with Client(server.url, max_keys=len(keys) // 2) as batching:
            assert repr((batching.select(keys), batching.count(keys))) == repr((found, counted))
            assert batching.lookup((key, "m") for key in keys * 2).unavailable == lost
        assert counted.counts.available == dict.fromkeys(found.records.available, 1)
        assert {looked_up.scores[keys.index(key)] for key in found.records.available} == {1}
        for whole in (lambda: dict(found.records), lambda: sum(counted.counts.values())):
            with pytest.raises(UnavailableError, match="no replica answered"):
                whole()
        for read in (list, itemgetter(keys.index(lost[0])), itemgetter(slice(None))):
            with pytest.raises(UnavailableError, match="no replica answered"):
                read(looked_up.scores)
        for look in (
            counted.counts.get,
            found.records.__getitem__,
            found.records.get,
            client.select,
            client.feed,
        ):
            with pytest.raises(UnavailableError, match="no replica answered"):
                look(lost[0].decode())
        with pytest.raises(UnavailableError, match="no replica answered"):
            next(client.iter_feed(keys))


def test_a_full_server_is_overloaded(lab):
    (instance,) = lab.clusters(1).instances
    full = lab.server(instance.address, "--max-requests", 1, "--redis-timeout", 600)

    def turned_away():
        try:
            client.feed([])  # which needs no Redis
        except OverloadedError:
            return True

    instance.freeze()
    with socket.create_connection(("127.0.0.1", full.http.base_url.port)) as waiting:
        waiting.sendall(b"GET /v1/feed?key=k HTTP/1.1\r\nHost: localhost\r\n\r\n")
        with Client(full.url, retries=0) as client:
            until(turned_away)
