"""A replica that is slow but never silent."""

import sys

import pytest

from tests.harness.ballast import EVENTS, ballast
from tests.harness.faults import trickling
from tests.harness.programs import broken_copy
from tests.harness.traffic import send
from tests.harness.waiting import until

REQUESTS = 1_000
SMALL = {"key": "small", "score": 1, "member": "m"}


def serve_behind_a_proxy(lab, clusters, *options, **more):
    """The first cluster is behind the proxy."""
    instances = lab.clusters(*[1] * clusters).instances
    proxy = lab.proxy(instances[0])
    server = lab.server(";".join(each.address for each in (proxy, *instances[1:])), *options, **more)
    server.http.post("/v1/insert", json=[*EVENTS, SMALL]).raise_for_status()
    return server, proxy, instances


def growth_in_megabytes(lab, what, operation, env=None):
    """The timeout is so long that only the bounds on bytes can help."""
    server, proxy, _ = serve_behind_a_proxy(lab, 3, "--redis-timeout", 60, env=env)
    before = server.peak_megabytes()
    with trickling(what, None, proxy), ballast([server.http.base_url.port], [operation] * 4) as statuses:
        until(lambda: len(statuses) >= REQUESTS, 100)
    assert set(statuses) == {200}
    return server.peak_megabytes() - before


@pytest.mark.skipif(sys.platform != "linux", reason="reads memory from /proc")
class TestMemory:
    @pytest.mark.parametrize(
        ("what", "operation", "most"), [("reply", "select", 50), ("command", "insert", 90)]
    )
    def test_it_stays_bounded(self, lab, what, operation, most):
        assert growth_in_megabytes(lab, what, operation) < most

    def test_without_the_bound_on_lingering_it_does_not(self, lab, tmp_path):
        env = broken_copy(tmp_path, "farm/reading/tallies.py", "BYTES = 8 * 2**20", "BYTES = 2**40")
        assert growth_in_megabytes(lab, "reply", "select", env) > 150


@pytest.mark.parametrize("clusters", [1, 2, 3])
def test_one_that_falls_behind_is_down_for_a_read_that_needs_it(lab, clusters):
    server, proxy, instances = serve_behind_a_proxy(lab, clusters, "--redis-timeout", 0.4)
    if clusters > 1:
        instances[1].kill()
    with trickling("reply", None, proxy):
        answer = server.http.post("/v1/select", json={"keys": [event["key"] for event in EVENTS]})
    if clusters == 3:
        assert answer.json()["degraded"]
    else:
        assert answer.status_code == 503
    assert "its replies are 1.2 s behind" in server.log
    until(
        lambda: (
            server.http.post("/v1/select", json={"keys": ["small"]}).json() == {"records": {"small": [SMALL]}}
        )
    )


def test_every_request_has_a_deadline(lab):
    server, proxy, _ = serve_behind_a_proxy(lab, 1, "--redis-timeout", 60, "--request-timeout", 0.5)
    proxy.flowing.clear()
    for path, body in (("/v1/select", {"keys": ["k"]}), ("/v1/insert", [SMALL])):
        answer = server.http.post(path, json=body)
        assert (answer.status_code, answer.json()["kind"]) == (503, "unavailable")
        assert "0.5 s (--request-timeout)" in answer.json()["error"]
    proxy.flowing.set()
    send(server.http, [(b"k", 1, b"m")])
