"""The table of guarantees: 3 clusters, quorum 2, and each kind of fault on one, two and three replicas."""

import contextlib
import socket

import pytest
import redis

from tests.harness.ports import free_port
from tests.harness.traffic import fetch, send
from tests.harness.waiting import until

DURABLE = ("--appendonly", "yes", "--busy-reply-threshold", "10")


@contextlib.contextmanager
def killed(instance, proxy):
    instance.kill()
    yield
    instance.restart()


@contextlib.contextmanager
def frozen(instance, proxy):
    instance.freeze()
    yield
    instance.thaw()


@contextlib.contextmanager
def slow(instance, proxy):
    proxy.delay_s = 2
    yield
    proxy.delay_s = 0


@contextlib.contextmanager
def cut_off(instance, proxy):
    proxy.cutting = True
    yield
    proxy.cutting = False


def answers_with(instance, error):
    try:
        instance.client.dbsize()
    except redis.RedisError as found:
        return error in str(found)
    return False


@contextlib.contextmanager
def loading(instance, proxy):
    instance.client.execute_command("DEBUG", "POPULATE", 2000, "filler", 1000)
    instance.client.config_set("rdbcompression", "no", "key-load-delay", 20_000)
    with socket.create_connection(("127.0.0.1", instance.port)) as side:
        side.sendall(b"DEBUG RELOAD\r\n")
        until(lambda: answers_with(instance, "loading"))
        yield
        instance.client.config_set("key-load-delay", 0)
        side.recv(10)


@contextlib.contextmanager
def busy(instance, proxy):
    with socket.create_connection(("127.0.0.1", instance.port)) as side:
        side.sendall(b'EVAL "while true do end" 0\r\n')
        until(lambda: answers_with(instance, "BUSY"))
        yield
        instance.client.script_kill()
        side.recv(100)


@contextlib.contextmanager
def wrong_password(instance, proxy):
    instance.client.config_set("requirepass", "other")
    instance.client.client_kill_filter(_type="normal", skipme=True)
    yield
    instance.client.config_set("requirepass", "")


@contextlib.contextmanager
def read_only(instance, proxy):
    instance.client.replicaof("127.0.0.1", free_port())
    yield
    instance.client.replicaof("no", "one")


@contextlib.contextmanager
def full(instance, proxy):
    instance.client.config_set("maxmemory", 1)
    yield
    instance.client.config_set("maxmemory", 0)


CAUSES = {
    killed: "connection",
    frozen: "timed out",
    slow: "timed out",
    cut_off: "connection lost",
    loading: "LOADING",
    busy: "BUSY",
    wrong_password: "NOAUTH",
    read_only: "read",
    full: "OOM",
}


@pytest.mark.parametrize("fault", CAUSES, ids=lambda fault: fault.__name__)
def test_the_table(lab, fault):
    clusters = lab.clusters(1, 1, 1, options=(*DURABLE, "--loading-process-events-interval-bytes", "1024"))
    proxies = [lab.proxy(instance) for instance in clusters.instances]
    server = lab.server(";".join(proxy.address for proxy in proxies))
    faults = [fault(*pair) for pair in zip(clusters.instances, proxies, strict=True)]
    send(server.http, [(b"k", 1, b"deleted")])
    until(lambda: all(clusters.contents()))
    kept = {"key": "k", "score": 2, "member": "kept"}
    # These two still answer reads, and rightly: they hold every write that they acknowledged.
    readable = fault in (read_only, full)

    with contextlib.ExitStack() as broken:
        broken.enter_context(faults[0])
        send(server.http, [(b"k", 2, b"kept")])
        send(server.http, [(b"k", 2, b"deleted")], deleted=True)
        for _ in range(20):
            assert fetch(server.http, [b"k"]) == [(b"k", 2, b"kept")]
        assert server.http.get("/readyz").is_success

        for failed in (2, 3):
            broken.enter_context(faults[failed - 1])
            refused = server.http.post("/v1/insert", json=[kept])
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
            assert CAUSES[fault].lower() in refused.json()["error"].lower()
            read = server.http.post("/v1/select", json={"keys": ["k"]})
            if failed == 3 and not readable:
                assert read.status_code == 503
            else:
                assert read.json() == {"records": {"k": [kept]}} | ({} if readable else {"degraded": True})
        until(lambda: server.http.get("/readyz").status_code == 503)
        assert server.http.get("/healthz").is_success

    until(lambda: clusters.contents() == [{b"k+": {b"kept": 2}, b"k-": {b"deleted": 2}}] * 3)
    until(lambda: server.http.get("/readyz").is_success)
    lines = [line for line in server.log.splitlines() if proxies[0].address in line]
    assert 1 <= len(lines) <= 4, lines


def test_the_server_starts_with_one_instance_down_or_with_all(lab):
    clusters = lab.clusters(1, 1, 1, options=DURABLE)
    clusters[0][0].kill()
    send(lab.server(clusters).http, [(b"k", 1, b"m")])
    for instance in clusters.instances:
        instance.kill()
    server = lab.server(clusters)
    assert "connection refused" in server.http.get("/v1/feed?key=k").json()["error"]
    for instance in clusters.instances:
        instance.restart()
    until(lambda: server.http.get("/readyz").is_success)
    until(lambda: server.http.get("/v1/status").json()["clusters"][0]["instances"][0]["emptied"])
    assert fetch(server.http, [b"k"]) == [(b"k", 1, b"m")]
