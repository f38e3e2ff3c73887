"""Limits, overload and shutdown."""

import contextlib
import http.client
import json
import os
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import httpx
import pytest

from roshi.server.settings import Limits
from tests.harness.original import select, write
from tests.harness.ports import free_port
from tests.harness.programs import BIN, run
from tests.harness.traffic import fetch, send
from tests.harness.waiting import until


@pytest.fixture(scope="module")
def clusters(module_lab):
    return module_lab.clusters(1)


@pytest.fixture(scope="module")
def server(module_lab, clusters):
    return module_lab.server(clusters)


def test_a_row_of_nines_means_no_limit(lab, clusters):
    flags = [f"--{limit.name.replace('_', '-')}={'9' * 30}" for limit in fields(Limits)]
    server, events = lab.server(clusters, *flags), [{"key": "nines", "score": 1, "member": "m"}]
    assert server.http.post("/v1/insert", json=events).json() == {"inserted": 1}
    assert server.http.post("/v1/select", json={"keys": ["nines"]}).json() == {"records": {"nines": events}}
    assert server.http.get("/v1/feed?key=nines").json()["events"] == events


@pytest.mark.parametrize(
    ("at_limit", "past_it", "flag"),
    [
        ([("k", 1, "m")] * 100_000, [("no", 1, "m")] * 100_001, "100000 (--max-events)"),
        ([("k" * 4096, 1, "m")], [("no", 1, "m"), ("k" * 4097, 1, "m")], "4096 (--max-key-bytes)"),
        ([("k", 1, "m" * 65536)], [("no", 1, "m"), ("k", 1, "m" * 65537)], "65536 (--max-member-bytes)"),
    ],
    ids=["events", "key", "member"],
)
def test_a_write_past_a_limit_writes_nothing(server, clusters, at_limit, past_it, flag):
    assert write(server, at_limit).is_success
    refused = write(server, past_it)
    assert (refused.status_code, flag in refused.json()["error"]) == (400, True)
    assert not clusters[0][0].client.exists("no+")


def test_the_limits_of_a_read(server):
    keys = [str(n) for n in range(10_000)]
    assert len(select(server, keys, limit=100).json()["records"]) == 10_000
    assert "1000000 (--max-rows)" in select(server, keys, limit=100, offset=1).json()["error"]
    assert "10000 (--max-keys)" in select(server, [*keys, "more"]).json()["error"]


@pytest.mark.parametrize("chunked", [False, True])
def test_the_limit_of_a_body(server, chunked):
    for size, status in ((16 * 2**20, 200), (16 * 2**20 + 1, 413)):
        body = b"[]".ljust(size)
        response = server.http.post("/v1/insert", content=iter([body[:9], body[9:]]) if chunked else body)
        assert response.status_code == status
    assert "--max-body-bytes" in response.json()["error"]


def start_request(server, member):
    connection = http.client.HTTPConnection("127.0.0.1", httpx.URL(server.url).port, timeout=30)
    connection.request("POST", "/v1/insert", json.dumps([{"key": "k", "score": 1, "member": member}]))
    return connection


def test_past_its_queue_the_server_sheds_and_then_recovers(lab):
    (instance,) = lab.clusters(1).instances
    server = lab.server(instance.address, "--redis-timeout", 600, env={"ROSHI_MAX_REQUESTS": "5"})
    instance.freeze()
    waiting = [start_request(server, f"m{n}") for n in range(5)]
    until(lambda: select(server, []).status_code == 503)
    shed = write(server, [("k", 1, "shed")])
    assert (shed.status_code, shed.headers["retry-after"]) == (503, "1")
    assert "--max-requests" in shed.json()["error"]
    waiting.pop(0).close()  # a client that hangs up takes nobody's reply with it
    instance.thaw()
    assert [connection.getresponse().status for connection in waiting] == [200] * 4
    assert [member for _, _, member in fetch(server.http, [b"k"])] == [b"m4", b"m3", b"m2", b"m1", b"m0"]
    assert server.metrics()["roshiserver_request_shed_count"] >= 2


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads memory from /proc")
def test_memory_stays_flat_in_a_flood_with_one_instance_frozen(lab):
    clusters = lab.clusters(1, 1, 1)
    server = lab.server(clusters, "--redis-timeout", 600)
    (worker,) = server.children()

    def flood_mib(megabytes):
        for n in range(megabytes):
            send(server.http, [(b"k%d" % m, n, b"x" * 2**16) for m in range(16)])
        with open(f"/proc/{worker}/statm") as pages:
            return int(pages.read().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20

    clusters[0][0].freeze()
    full = flood_mib(60)
    assert flood_mib(120) < full + 20
    clusters[0][0].thaw()
    until(lambda: clusters[0][0].client.zscore("k0+", b"x" * 2**16) == 119)


def test_sigterm_finishes_requests_and_the_writes_still_owed(lab):
    clusters = lab.clusters(1, 1, 1)
    slow, slower = lab.proxy(clusters[1][0]), lab.proxy(clusters[2][0])
    server = lab.server(f"{clusters[0][0].address};{slow.address};{slower.address}", "--redis-timeout", 600)
    until(lambda: server.http.get("/readyz").is_success)
    slow.flowing.clear()
    clusters[2][0].freeze()
    with ThreadPoolExecutor() as executor:
        # More than the sockets can hold, so that most of it is still in the server when it is told to stop.
        request = executor.submit(send, server.http, [(b"k", 1, b"%05d" % n * 10_000) for n in range(300)])
        until(lambda: clusters[0][0].client.exists("k+"))
        server.process.terminate()
        until(lambda: refuses_connections(server))
        slow.flowing.set()
        request.result()
    assert server.process.poll() is None
    clusters[2][0].thaw()
    assert server.process.wait(20) == 0
    assert [instance.client.zcard("k+") for instance in clusters.instances] == [300] * 3


def refuses_connections(server):
    with (
        contextlib.suppress(ConnectionError),
        socket.create_connection(("127.0.0.1", httpx.URL(server.url).port)),
    ):
        return False
    return True


def test_a_worker_that_dies_is_replaced_and_none_outlives_the_parent(lab):
    server = lab.server(lab.clusters(1), workers=2)
    send(server.http, [(b"k", 1, b"m")])
    for worker in (dead := server.children()):
        os.kill(worker, signal.SIGKILL)
    until(lambda: len(set(server.children()) - set(dead)) == 2)
    assert fetch(server.http, [b"k"]) == [(b"k", 1, b"m")]
    assert server.metrics()["roshiserver_insert_call_count"] == 1
    server.process.kill()
    until(lambda: refuses_connections(server))


def test_a_port_in_use_is_not_shared(lab):
    clusters = lab.clusters(1)
    port = httpx.URL(lab.server(clusters, workers=2).url).port
    second = run("serve", "--init", "--redis", clusters, "--port", port, "--workers", 2, check=False)
    assert second.stderr == f"error: cannot listen on 127.0.0.1:{port}: Address already in use\n"


def test_under_nohup_a_hangup_stops_nothing(lab):
    port = free_port()
    arguments = (BIN / "roshi", "serve", "--init", "--redis", lab.clusters(1), "--port", port, "--workers", 1)
    server = lab.http_program(*arguments, port=port, program=shutil.which("nohup")).wait_until_serving()
    workers = server.children()
    server.signal_all(signal.SIGHUP)
    for _ in range(50):
        send(server.http, [(b"k", 1, b"m")])
    assert server.children() == workers
