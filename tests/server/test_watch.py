"""`/v1/watch`, over HTTP."""

import base64
import contextlib
import json
import socket

import pytest

from roshi import Client
from roshi.farm.changes import tail
from tests.harness.programs import broken_copy, run
from tests.harness.waiting import until

LIMITS = ("--max-requests", 1, "--max-watches", 3, "--max-watched-keys", 6, "--max-keys", 10)


@pytest.fixture(scope="module")
def farm(module_lab):
    return module_lab.clusters(1, 1, 1)


@pytest.fixture(scope="module")
def idle_server(module_lab, farm):
    return module_lab.server(farm, *LIMITS)


@pytest.fixture
def server(idle_server):
    yield idle_server
    until(lambda: metric(idle_server, "watch_open") == 0)


@pytest.fixture
def client(server):
    with Client(server.url) as client:
        yield client


def metric(server, name):
    (value,) = (
        value for found, value in server.metrics().items() if found.removesuffix("_count").endswith(name)
    )
    return value


def blocks(response):
    fields = {}
    for line in response.iter_lines():
        if line:
            name, _, fields[name] = line.partition(": ")
        else:
            yield fields
            fields = {}


class Events:
    """`retry` is its first block's."""

    def __init__(self, response):
        assert response.status_code == 200, response.read()
        self.headers, self.blocks, self.id = response.headers, blocks(response), None
        self.retry = int(next(self.blocks)["retry"])

    def take(self):
        for block in self.blocks:
            self.id = block.get("id", self.id)
            if block.get("event", "heartbeat") != "heartbeat":
                return block["event"], json.loads(block["data"])
        return None


@contextlib.contextmanager
def watch(server, query="", body=None, *, last=None, ready=True):
    headers, method = {"Last-Event-ID": last} if last else {}, "GET" if body is None else "POST"
    with server.http.stream(method, f"/v1/watch?{query}", json=body, headers=headers, timeout=20) as response:
        events = Events(response)
        assert not ready or (events.take(), bool(events.id)) == (("ready", {}), True)
        yield events


def inserted(key, member, score=1):
    return "insert", {"key": key, "score": score, "member": member}


@pytest.mark.parametrize(
    ("key", "query", "body"),
    [
        ("a", "key=a&key=other&key=a", None),
        ("b", "", {"keys": ["b"]}),
        ("c:é", "prefix=c:", None),
        ("d", "prefix=", None),
        ("e", "", {"prefix": ""}),
    ],
)
def test_it_tells_inserts_deletes_and_clears(server, client, key, query, body):
    with watch(server, query, body) as events:
        assert events.headers["content-type"] == "text/event-stream; charset=utf-8"
        client.insert([(key, 1700000000.1234567, "line\n\nbreaks")])
        assert events.take() == inserted(key, "line\n\nbreaks", 1700000000.1234567)
        client.delete([(key, 2**40, "")])
        assert events.take() == ("delete", {"key": key, "score": 2**40, "member": ""})
        client.clear([(key, -0.5)])
        assert events.take() == ("clear", {"key": key, "score": -0.5})


@pytest.mark.parametrize("character", ["\x85", "\u2028", "\u2029", "\x0b", "\x1c"])
def test_no_character_of_a_name_ends_a_line_in_any_client(server, client, character):
    with watch(server, "", {"keys": [key := f"line{character}"]}) as events:
        client.insert([(key, 1, f"é{character}é")])
        assert events.take() == inserted(key, f"é{character}é")
        assert "no-transform" in events.headers["cache-control"]


def test_a_watch_reads_its_list_within_the_bytes_that_a_feed_may(lab, farm):
    server = lab.server(farm, "--max-answer-bytes", 1_000, "--max-member-bytes", 500)
    with Client(server.url) as client, watch(server, "keys_from=large") as events:
        client.insert([("large", 1, b"%0400d" % number) for number in range(5)])
        op, data = events.take()
        assert (op, "bytes of members" in data["reason"], events.take()) == ("reset", True, None)
    feed, refusal = (server.http.get(f"/v1/{route}?keys_from=large") for route in ("feed", "watch"))
    assert (refusal.status_code, refusal.text) == (400, feed.text)


def test_bytes_come_in_base64_when_asked_and_when_they_are_no_text(server, client):
    key, member = (base64.b64encode(name).decode() for name in (b"bin", b"\xff"))
    with watch(server, "encoding=base64", {"keys": [key]}) as asked, watch(server, "key=bin") as plain:
        client.insert([("bin", 1, b"\xff")])
        assert asked.take() == inserted(key, member)
        assert plain.take() == ("insert", inserted(key, member)[1] | {"encoding": "base64"})


@pytest.mark.parametrize("way", ["header", "query", "body", "header over query"])
def test_it_resumes_at_a_position(farm, server, client, way):
    with watch(server, f"key={way}") as events:
        early = events.id
        client.insert([(way, 1, "seen")])
        events.take()
    until(lambda: all(instance.client.exists(f"{way}+") for instance in farm.instances))
    with watch(server, f"key={way}") as events:  # every journal's copy of that write lies before it
        late = events.id
    client.insert([(way, 1, "missed")])
    request = {
        "header": {"query": f"key={way}", "last": late},
        "query": {"query": f"key={way}&position={late}"},
        "body": {"body": {"keys": [way], "position": late}},
        "header over query": {"query": f"key={way}&position={early}", "last": late},
    }[way]
    with watch(server, **request, ready=False) as events:
        assert [events.take(), events.take()] == [inserted(way, "missed"), ("ready", {})]


def test_another_farms_position_gives_a_reset(lab, server):
    with watch(lab.server(lab.clusters(1)), "key=k") as foreign:
        resets = metric(server, "watch_reset")
    with watch(server, "key=k", last=foreign.id, ready=False) as events:
        assert events.take() == ("reset", {"reason": "the position is from another farm"})
        assert (events.take(), metric(server, "watch_reset")) == (("ready", {}), resets + 1)


@pytest.mark.parametrize(
    ("query", "last", "words"),
    [
        ("", "", "key is missing: ask for ?key=a&key=b, or keys_from, or prefix"),
        ("key=a&prefix=a", "", "cannot be combined"),
        ("prefix=a&hide_from=b", "", "cannot be combined"),
        ("prefix=a&prefix=b", "", "more than once"),
        ("key=a&limit=1", "", "unknown"),
        ("key=!&encoding=base64", "", "base64"),
        ("key=a&position=", "", "position"),
        ("key=a&position=p1.AAAA", "", "not a position"),
        ("key=a", "12", "Last-Event-ID: this is not a position"),
        ("key=a", "p1.gaFhAQ", "not a position"),
        ("&".join(f"key={n}" for n in range(7)), "", "--max-watched-keys"),
        ("&".join(f"key={n}" for n in range(11)), "", "--max-keys"),
    ],
)
def test_bad_input_is_a_400(server, query, last, words):
    answer = server.http.get(f"/v1/watch?{query}", headers={"Last-Event-ID": last}, timeout=5)
    assert (answer.status_code, words in answer.text) == (400, True), answer.text


def test_head_has_the_headers_and_opens_no_watch(server):
    opened, answer = metric(server, "watch_opened"), server.http.head("/v1/watch?key=a")
    assert (answer.status_code, answer.headers["x-accel-buffering"]) == (200, "no")
    assert metric(server, "watch_opened") == opened


@pytest.mark.parametrize(
    ("queries", "flag"),
    [(["key=a"] * 3, "--max-watches"), (["key=a&key=b&key=c"] * 2, "--max-watched-keys")],
)
def test_watches_have_limits_of_their_own(server, client, queries, flag):
    with contextlib.ExitStack() as stack:
        for query in queries:
            stack.enter_context(watch(server, query))
        refusal = server.http.get("/v1/watch?key=a", timeout=5)
        assert (refusal.status_code, flag in refusal.text) == (503, True)
        assert (client.insert([("k", 1, "m")]), metric(server, "watch_open")) == (1, len(queries))
    until(lambda: server.http.head("/v1/watch?key=a").is_success)


def test_a_quiet_watch_gets_fresh_positions(lab, tmp_path):
    assert tail.CHECK_INTERVAL_S * tail.CHECKS_PER_HEARTBEAT < 15
    hasty = broken_copy(tmp_path, "farm/changes/tail.py", "CHECK_INTERVAL_S = 1.0", "CHECK_INTERVAL_S = 0.01")
    server = lab.server(lab.clusters(1), env=hasty)
    with watch(server, "key=quiet") as events, Client(server.url) as client:
        client.insert([("other", 1, "m")])
        fresh = next(block for block in events.blocks if block.get("id", events.id) != events.id)
        assert (fresh["event"], fresh["data"]) == ("heartbeat", "{}")


def test_sigterm_ends_watches_cleanly_and_they_return_at_different_times(lab, farm):
    server = lab.server(farm)
    with contextlib.ExitStack() as stack:
        watches = [stack.enter_context(watch(server, "key=a")) for _ in range(5)]
        assert server.stop(timeout_s=8) == 0
        assert len({list(events.blocks)[-1]["retry"] for events in watches}) > 1
    assert "Traceback" not in server.log


def test_a_client_that_stops_reading_holds_up_nobody_and_misses_nothing(server, client):
    members = [b"%03d" % n + b"x" * 60_000 for n in range(250)]
    with socket.create_connection((server.http.base_url.host, server.http.base_url.port), 20) as slow:
        slow.sendall(b"GET /v1/watch?key=slow HTTP/1.0\r\n\r\n")
        with slow.makefile("rb") as lines, watch(server, "key=slow") as quick:
            assert b"event: ready\n" in lines
            for member in members:
                client.insert([("slow", 1, member)])
                assert quick.take() == inserted("slow", member.decode())
            missing = set(members)
            while missing:
                if b'"member"' in (line := next(lines)):
                    missing.discard(json.loads(line[5:])["member"].encode())


def test_an_old_farm_names_the_upgrade_and_then_has_watches(lab):
    farm = lab.clusters(1)
    server = lab.server(farm, "--sharding", "modulo")
    refusal = server.http.get("/v1/watch?key=k", timeout=5)
    assert (refusal.status_code, "roshi upgrade" in refusal.text) == (400, True)
    upgrade = run("upgrade", "--redis", farm, "--sharding", "modulo", "--max-size", 10_000, "--yes")
    assert "32" in upgrade.stderr and "memory" in upgrade.stderr
    with watch(server, "key=k") as events:
        server.http.post("/", json=[{"key": "aw==", "score": 1, "member": "bQ=="}]).raise_for_status()
        assert events.take() == inserted("k", "m")
        run("import", "-", "--redis", farm, stdin=b"key,score,member\nk,1,imported\n")
        assert events.take() == inserted("k", "imported")
        run("journal", "set", "--redis", farm, "--off", "--yes")
        assert (events.take()[0], events.take()) == ("reset", None)
    assert "roshi journal set" in server.http.get("/v1/watch?key=k", timeout=5).text


def test_the_documented_acl_rights_cover_the_journal(lab):
    instance = lab.instance(password="admin")
    rights = ("~*", "+@read", "+@write", "+@scripting", "+select", "-@dangerous")
    instance.client.execute_command("ACL", "SETUSER", "roshi", "on", ">secret", *rights)
    server = lab.server(f"redis://roshi:secret@{instance.address}")
    with watch(server, "key=k") as events, Client(server.url) as client:
        client.insert([("k", 1, "m")])
        assert events.take() == inserted("k", "m")
        until(lambda: instance.calls("xread"))
    assert not [entry for entry in instance.client.acl_log() if entry["object"].startswith("x")]
