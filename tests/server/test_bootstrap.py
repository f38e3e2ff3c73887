"""When a server may found a farm."""

import os
import signal

from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.traffic import fetch, send
from tests.harness.waiting import until


def test_by_default_a_server_waits_for_someone_else_to_found_the_farm(lab):
    clusters, port = lab.clusters(1), free_port()
    server = lab.http_program("serve", "--redis", clusters, "--port", port, "--workers", 1, port=port)
    server.wait_until_serving()
    for path in ("/readyz", "/v1/feed?key=k"):
        answer = server.http.get(path)
        assert (answer.status_code, "roshi init" in answer.text) == (503, True)
    assert "roshi init" in server.log
    assert clusters[0][0].client.keys() == []
    send(lab.server(clusters).http, [(b"k", 1, b"m")])
    until(lambda: server.http.get("/readyz").is_success)
    assert fetch(server.http, [b"k"]) == [(b"k", 1, b"m")]


def test_a_replacement_worker_founds_no_second_farm(lab):
    (instance,) = lab.clusters(1).instances
    server = lab.server(instance.address)
    send(server.http, [(b"k", 1, b"m")])
    (worker,) = server.children()
    os.kill(worker, signal.SIGSTOP)
    instance.client.flushall()
    os.kill(worker, signal.SIGKILL)
    until(lambda: set(server.children()) - {worker})
    server.wait_until_serving()
    assert server.http.get("/readyz").status_code == 503
    assert server.http.get("/v1/feed?key=k").status_code == 503
    assert instance.client.keys() == []


def test_a_replacement_worker_finds_a_farm_that_has_left_the_addresses_in_its_settings(lab):
    old, new = lab.clusters(2).instances
    server = lab.server(old.address)
    send(server.http, [(b"k", 1, b"m")])
    run("reshard", "--redis", old.address, "--to", new.address, "--yes")
    old.kill()
    (worker,) = server.children()
    os.kill(worker, signal.SIGKILL)
    until(lambda: set(server.children()) - {worker})
    assert fetch(server.wait_until_serving("/readyz").http, [b"k"]) == [(b"k", 1, b"m")]
