"""The original's protocol: its recorded answers, and every place where we differ."""

import random
import re

import pytest

from tests.harness import history
from tests.harness.original import EXCHANGES, b64, cursor, decoded, read, replay, select, write
from tests.harness.waiting import until


@pytest.fixture(scope="module")
def clusters(module_lab):
    return module_lab.clusters(1, 1, 1)


@pytest.fixture(scope="module")
def server(module_lab, clusters):
    return module_lab.server(clusters)


@pytest.mark.parametrize("case", EXCHANGES, ids=lambda case: case["case"])
def test_recorded_exchange(server, case):
    replay(server, case)


def test_scores_are_spelt_as_go_spells_them(server):
    scores = [1e21, 1700000000123456789, 2**53, 10, 0.5, -(2**62)]
    write(server, [("spelt", score, str(score)) for score in scores])
    spelt = ["1e+21", "1700000000123456800", "9007199254740992", "10", "0.5", "-4611686018427388000"]
    assert re.findall(r'"score":(.*?),', select(server, ["spelt"]).text) == spelt


def test_duration_is_in_gos_notation(server):
    assert re.fullmatch(r"\d+(\.\d+)?(µs|ms|s)", write(server, [("d", 1, "m")]).json()["duration"])


@pytest.mark.parametrize("stale", [0, 1, 2])
def test_a_stale_copy_never_returns_and_is_repaired(server, clusters, stale):
    key = f"stale{stale}"
    for number, instance in enumerate(clusters.instances):
        instance.client.zadd(*((key + "+", {"m": 10}) if number == stale else (key + "-", {"m": 20})))
    for _ in range(10):
        assert read(server, [key]) == []
    client = clusters.instances[stale].client
    until(lambda: client.zscore(key + "-", "m") == 20)
    assert not any(instance.client.exists(key + "+") for instance in clusters.instances)


def test_equal_scores_have_one_order_and_page_at_any_depth(server):
    events = sorted(((b"ties", 5, b"%d" % n) for n in range(500)), reverse=True)
    write(server, random.Random(1).sample(events, 500))
    assert read(server, ["ties"], limit=500) == events
    assert read(server, ["ties"], start=cursor(*events[399][1:])) == events[400:410]
    assert read(server, ["ties"], stop=cursor(*events[3][1:])) == events[:3]


def test_a_negative_score_on_one_replica_is_repaired(server, clusters):
    clusters.instances[0].client.zadd("negative+", {"m": -5})
    read(server, ["negative"])
    until(lambda: all(instance.client.zscore("negative+", "m") == -5 for instance in clusters.instances))


def test_a_cursor_hides_no_negative_score(server):
    write(server, [("low", 1, "a"), ("low", -1, "b")])
    assert read(server, ["low"], start=cursor(1, b"a")) == [(b"low", -1, b"b")]


def test_keys_that_are_not_utf8_get_distinct_names(server):
    keys = [b"\xff", b"\xfe", b"\\xff"]
    write(server, [(key, 1, "m") for key in keys])
    records = select(server, keys).json()["records"]
    assert sorted(decoded(rows)[0][0] for rows in records.values()) == sorted(keys)
    assert decoded(records["\\xff"])[0][0] == b"\\xff"


def test_base64_with_line_breaks_and_null_are_read_as_go_reads_them(server):
    server.http.post(
        "/", json=[{"key": b64("wrapped") + "\n", "score": 1, "member": None}]
    ).raise_for_status()
    assert read(server, ["wrapped"]) == [(b"wrapped", 1, b"")]


@pytest.mark.parametrize(
    ("query", "field"),
    [
        ({"limit": "abc"}, "limit"),
        ({"limit": -1}, "limit"),
        ({"offset": -1}, "offset"),
        ({"offset": 10**30}, "offset"),
        ({"offset": 10**9}, "offset"),
        ({"coalesce": "yes"}, "coalesce"),
        ({"stop": "1A!"}, "stop"),
        ({"start": f"{2**64}A"}, "start"),
        ({"start": cursor(float("nan"), b"")}, "start"),
    ],
)
def test_a_bad_query_names_its_field(server, query, field):
    response = select(server, ["k"], **query)
    assert response.status_code == 400
    assert field in response.json()["error"]


@pytest.mark.parametrize(
    ("event", "error"),
    [
        ('{"key": "aw==", "member": "eA=="}', "event 1: score is missing"),
        ('{"key": "aw==", "score": NaN, "member": "eA=="}', "event 1: score must be finite"),
        ('{"key": "aw==", "score": -1e999, "member": "eA=="}', "event 1: score must be finite"),
        ('{"key": "aw==", "score": true, "member": "eA=="}', "event 1: score must be a number"),
        (f'{{"key": "aw==", "score": {10**400}, "member": "eA=="}}', "event 1: score is too large"),
        ('{"key": "aw==", "score": 1, "member": "é"}', "event 1: member must be a string in padded"),
        ('{"key": 5, "score": 1, "member": "eA=="}', "event 1: key must be a string in padded"),
        ('"key"', "event 1: must be an object"),
        ("[" * 100_000, "the body is not valid JSON"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_event_is_named_and_nothing_is_written(server, event, error):
    response = server.http.post(
        "/", content=f'[{{"key": "{b64("none")}", "score": 1, "member": ""}}, {event}]'
    )
    assert (response.status_code, response.json()["error"][: len(error)]) == (400, error)
    assert read(server, ["none"]) == []


@pytest.mark.parametrize("path", ["/other", "/debug/pprof", "/v1/insert/"])
def test_other_paths_are_not_found(server, path):
    assert server.http.post(path, json=[]).json()["code"] == 404


def test_a_delete_that_is_trimmed_at_once_still_removes_its_member(lab):
    server = lab.server(lab.clusters(1), "--max-size", 2)
    write(server, [("k", 1, "a")])
    write(server, [("k", 10, "x"), ("k", 11, "y")], deleted=True)
    assert write(server, [("k", 2, "a")], deleted=True).status_code == 200
    assert read(server, ["k"]) == []


def test_keys_without_a_replica_never_look_empty(lab):
    clusters = lab.clusters(2)
    server = lab.server(clusters)
    keys = [f"k{n}" for n in range(20)]
    write(server, [(key, 1, "m") for key in keys])
    first, second = clusters.instances
    lost = sorted(name[:-1].decode() for name in first.sets())
    first.kill()
    answer = select(server, keys).json()
    assert sorted(answer["unavailable"]) == lost
    assert sorted(answer["records"]) == sorted(set(keys) - set(lost))
    assert sorted(select(server, keys, coalesce=1).json()["unavailable"]) == lost
    second.kill()
    for response in (select(server, keys), select(server, keys, coalesce=1), write(server, [("k", 1, "m")])):
        assert response.status_code == 500
        assert "127.0.0.1:" in response.json()["error"]


@history.needs_history
def test_a_real_history_in_any_order_gives_the_real_tree(lab):
    server = lab.server(lab.clusters(1, 2, 3), workers=2)
    rng, events = random.Random(2), history.events()
    assert len(events) == 25_235
    events += rng.sample(events, len(events) // 3)
    rng.shuffle(events)
    for at in range(0, len(events), 200):
        for op in rng.sample(["insert", "delete"], 2):
            batch = [(e["key"], e["score"], e["member"]) for e in events[at : at + 200] if e["op"] == op]
            write(server, batch, deleted=op == "delete").raise_for_status()
    keys = sorted({event["key"] for event in events})
    paged = []
    for key in keys:
        page = read(server, [key], limit=7)
        while page:
            paged += page
            page = read(server, [key], limit=7, start=cursor(*page[-1][1:]))
    whole, feed = read(server, keys, limit=2000), read(server, keys, limit=5000, coalesce="true")
    assert whole == paged
    assert feed == sorted(whole, key=lambda event: (event[1], event[2], event[0]), reverse=True)
    assert sorted((key.decode(), member.decode()) for key, _, member in whole) == history.tree()
