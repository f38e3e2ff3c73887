"""Large answers and large bodies."""

import re
import resource
import sys
from pathlib import Path

import pytest

from tests.harness.original import select
from tests.harness.traffic import fetch, send

MAX_WORKER_BYTES = 512 * 10**6
FILL = "for i = 1, ARGV[1] do redis.call('ZADD', KEYS[1], i, string.format('%05d', i) .. ARGV[2]) end"

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="caps memory, and reads it from /proc")


@pytest.fixture(scope="module")
def instance(module_lab):
    return module_lab.instance()


@pytest.fixture(scope="module")
def capped(module_lab, instance):
    server = module_lab.server(instance.address, "--redis-timeout", 60)
    resource.prlimit(server.children()[0], resource.RLIMIT_DATA, (MAX_WORKER_BYTES,) * 2)
    return server


def refusal(response):
    assert response.status_code == 400
    return response.json()["error"]


def test_an_answer_may_have_exactly_max_answer_bytes_of_members(lab):
    server = lab.server(lab.clusters(1, 1), "--max-answer-bytes", 1000)
    send(server.http, [(b"k", n, b"%010d" % n) for n in range(150)])
    reads = [
        lambda limit: select(server, ["k"], limit=limit),
        lambda limit: select(server, ["k"], limit=limit, coalesce=1),
        lambda limit: server.http.post("/v1/select", json={"keys": ["k"], "limit": limit}),
        lambda limit: server.http.get(f"/v1/feed?key=k&limit={limit}"),
    ]
    for read in reads:
        assert read(100).text.count('"member"') == 100
        assert refusal(read(101)) == (
            "the answer is larger than the limit of 1000 (--max-answer-bytes) allows: ask for a smaller page"
        )


@on_linux
def test_long_members_are_served_up_to_the_limit_under_a_memory_cap(capped, instance):
    instance.client.eval(FILL, 1, "long+", 2000, "m" * 64_995)
    assert "smaller page" in refusal(select(capped, ["long"], limit=2000))
    assert [score for _, score, _ in fetch(capped.http, [b"long"], 1000)] == list(range(2000, 1000, -1))


@on_linux
def test_an_answer_that_repeats_a_long_key_is_limited_too(capped, instance):
    key = "\x01" * 4096  # 24 KiB as JSON
    instance.client.eval(FILL, 1, key + "+", 10_000, "")
    assert "--max-answer-bytes" in refusal(
        capped.http.post("/v1/feed", json={"keys": [key], "limit": 10_000})
    )


@on_linux
@pytest.mark.parametrize(
    ("opening", "filler", "closing"),
    [
        ("[", "{},", "0]"),
        ('[{"key":[', "[],", "0]}]"),
        ('{"keys":[', "[],", "0]}"),
        ('[{"\U0001f600', "a", '":0}]'),
    ],
)
def test_a_full_body_of_any_json_takes_a_few_times_its_size(capped, opening, filler, closing):
    def megabytes(field):
        return int(re.search(rf"{field}:\s*(\d+)", (worker / "status").read_text())[1]) / 1000

    worker = Path(f"/proc/{capped.children()[0]}")
    (worker / "clear_refs").write_text("5")  # which resets the peak
    before = megabytes("VmRSS")
    body = (opening + filler * (16_000_000 // len(filler)) + closing).encode()
    for method, path in (("GET", "/"), ("POST", "/"), ("POST", "/v1/insert"), ("POST", "/v1/feed")):
        assert refusal(capped.http.request(method, path, content=body))
    assert megabytes("VmHWM") < before + 100


@on_linux
def test_a_refused_select_reads_little_more_than_an_answer_also_under_a_raised_member_limit(lab):
    instance = lab.instance()
    limits = ("--max-member-bytes", 2**20, "--max-answer-bytes", 32 * 2**20, "--redis-timeout", 60)
    server = lab.server(instance.address, *limits)
    instance.client.eval(FILL, 1, "long+", 300, "m" * (2**20 - 5))
    before = server.peak_megabytes()
    assert "smaller page" in refusal(server.http.post("/v1/select", json={"keys": ["long"], "limit": 300}))
    assert server.peak_megabytes() < before + 100


def read_long_members(lab, *limits):
    """A feed of 20 members of 1 MiB, merged inside Redis, and the ranks that each of its commands read."""
    instance = lab.instance("--slowlog-log-slower-than", "0", "--slowlog-max-len", "10000")
    server = lab.server(instance.address, "--redis-timeout", 60, "--cache-bytes", 0, *limits)
    instance.client.eval(FILL, 1, "long+", 25, "m" * (2**20 - 5))
    events = server.http.get("/v1/feed?key=long&key=a&key=b&key=c&limit=20").json()["events"]
    assert [event["score"] for event in events] == list(range(25, 5, -1))
    commands = [entry["command"].split() for entry in instance.client.slowlog_get(10_000)]
    return [range(int(w[2]), int(w[3]) + 1) for w in commands if w[:2] == [b"ZREVRANGE", b"long+"]]


def test_long_members_are_read_a_few_at_a_time_under_a_raised_member_limit(lab):
    read = read_long_members(lab, "--max-member-bytes", 2**20)
    assert max(map(len, read)) == 4
    assert sum(map(len, read)) < 2 * 20


def test_members_beyond_the_member_limit_fill_the_page_that_read_them(lab):
    assert 1 < len(read_long_members(lab)) < 10
