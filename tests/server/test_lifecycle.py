"""What a balancer and an init system rely on: readiness, a gentle stop, open files and working workers."""

import contextlib
import os
import resource
import signal
import socket
from types import SimpleNamespace

import httpx
import pytest

from roshi import Client
from roshi.server.processes import pulses
from tests.harness.ports import free_port
from tests.harness.programs import BIN
from tests.harness.traffic import send
from tests.harness.waiting import until

FOR_TRAFFIC = "/readyz?for=traffic"


def readiness(server):
    return [server.http.get(path).status_code for path in ("/readyz", FOR_TRAFFIC)]


def test_a_server_takes_traffic_while_it_knows_its_farm_and_reaches_an_instance(lab):
    clusters = lab.clusters(2)
    server = lab.server(clusters, "--no-init")
    assert readiness(server) == [503, 503]
    lab.program("init", "--redis", clusters)
    until(lambda: readiness(server) == [200, 200])
    clusters[0][0].kill()
    until(lambda: readiness(server) == [503, 200])
    clusters[0][1].kill()
    until(lambda: readiness(server) == [503, 503])
    assert server.http.get(FOR_TRAFFIC).json()["error"] == "this server reaches no instance"
    assert server.http.get("/readyz?for=tea").json()["error"] == "for must be writes or traffic"


def test_the_probe_for_traffic_does_not_wait_for_a_silent_instance(lab):
    clusters = lab.clusters(2)
    server = lab.server(clusters, "--redis-timeout", 600)
    clusters[0][0].freeze()
    assert server.http.get(FOR_TRAFFIC, timeout=10).is_success


def test_during_the_delay_it_is_not_ready_but_serves_requests_and_watches(lab):
    server = lab.server(lab.clusters(1), "--shutdown-delay", 600)
    with Client(server.url, text=True, retries=0) as client:
        assert next(old := client.watch("k")).op == "ready"
        assert server.http.get("/healthz").headers["connection"] == "keep-alive"
        server.process.terminate()
        until(lambda: readiness(server) == [503, 503])
        assert next(new := client.watch("k")).op == "ready"
        answer = server.http.post("/v1/insert", json=[{"key": "k", "score": 1, "member": "m"}])
        assert (answer.status_code, answer.headers["connection"]) == (200, "close")
        assert [next(watch).member for watch in (old, new)] == ["m", "m"]
        assert server.metrics()["roshiserver_watch_opened_count"] == 2


def under_limits(lab, soft, hard, *options):
    port, script = free_port(), f'ulimit -Sn {soft} && ulimit -Hn {hard} && exec "$@"'
    command = (
        BIN / "roshi",
        "serve",
        "--init",
        "--redis",
        lab.clusters(1),
        "--port",
        port,
        "--workers",
        1,
        *options,
    )
    return lab.http_program("-c", script, "sh", *command, port=port, program="/bin/sh").wait_until_serving()


def test_the_soft_limit_on_files_is_raised(lab):
    if 0 <= resource.getrlimit(resource.RLIMIT_NOFILE)[0] < 2048:
        pytest.skip("the test itself needs 2,048 open files")
    server = under_limits(lab, 1024, 2048, "--max-watches", 500)
    with contextlib.ExitStack() as stack:
        address = ("127.0.0.1", httpx.URL(server.url).port)
        clients = [stack.enter_context(socket.create_connection(address, 20)) for _ in range(1500)]
        for client in clients:
            client.sendall(b"GET /nowhere HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert {client.recv(12) for client in clients} == {b"HTTP/1.1 404"}
    assert "WARNING" not in server.log


def test_the_defaults_fit_under_a_common_hard_limit(lab):
    if 0 <= resource.getrlimit(resource.RLIMIT_NOFILE)[1] < 16_384:
        pytest.skip("the hard limit here is lower")
    assert "WARNING" not in under_limits(lab, 1024, 16_384).log


def test_a_hard_limit_that_is_too_low_is_logged(lab):
    assert (
        "may open 1024 files, but --max-watches and --max-requests need 13"
        in under_limits(lab, 256, 1024).log
    )


def test_a_stopped_worker_is_replaced_and_the_connections_that_waited_are_served(lab):
    server = lab.server(lab.clusters(1), "--worker-timeout", 2)
    (worker,) = server.children()
    os.kill(worker, signal.SIGSTOP)
    with httpx.Client(base_url=server.url, timeout=20, trust_env=False) as http:
        send(http, [(b"k", 1, b"m")])
    assert f"worker {worker} has been silent for 2 s" in server.log
    assert worker not in server.children()


def test_a_worker_that_falls_silent_during_the_shutdown_delay_is_killed(lab):
    server = lab.server(lab.clusters(1), "--worker-timeout", 2, "--shutdown-delay", 600)
    (worker,) = server.children()
    server.wait_until_serving("/readyz").process.terminate()
    until(lambda: server.http.get("/readyz").status_code == 503)
    os.kill(worker, signal.SIGSTOP)
    assert server.process.wait(30) == 0
    assert f"worker {worker} has been silent for 2 s" in server.log


async def test_only_silence_that_the_supervisor_saw_counts(monkeypatch):
    clock, killed = SimpleNamespace(now_s=0.0), []
    monkeypatch.setattr(pulses, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    workers = [
        SimpleNamespace(pid=n, is_alive=lambda: True, kill=lambda n=n: killed.append(n)) for n in (0, 1)
    ]
    watched = pulses.Pulses(2, 30)

    def check_after(seconds):
        clock.now_s += seconds
        watched.kill_silent(workers)

    check_after(3600)  # the whole machine was paused
    assert killed == []
    for _ in range(310):
        watched.keep_beating(0)
        check_after(0.1)
    assert killed == [1]
