"""`roshi policy`, `roshi keys` and narrowed exports, beside a running server."""

import json
import time

import pytest

from tests.harness.programs import run
from tests.harness.traffic import fetch, send

DAY_S = 86_400


@pytest.fixture
def clusters(lab):
    return lab.clusters(2, 1)


def policy(clusters, *arguments, **more):
    return run("policy", *arguments, env={"ROSHI_REDIS": str(clusters), "ROSHI_MAX_SIZE": "1"}, **more)


def test_retention_is_shown_confirmed_applied_at_once_and_removed(lab, clusters):
    server, now = lab.server(clusters), int(time.time())
    events = [
        (key, now - days * DAY_S, b"d%d" % days) for key in (b"inbox:a", b"other") for days in (0, 9, 40, 50)
    ]
    send(server.http, [*events, (b"inbox:idle", now - 99 * DAY_S, b"m")])

    declined = policy(clusters, "set", "inbox:", "--max-age", "30d", stdin=b"n\n", check=False)
    assert (declined.returncode, "60.0% of the events would go" in declined.stdout) == (1, True)
    wrong_unit = policy(clusters, "set", "inbox:", "--max-age", "30d", "--unit", "ms", "--yes", check=False)
    assert (wrong_unit.returncode, "100.0%" in wrong_unit.stdout, "times in s" in wrong_unit.stderr) == (
        2,
        True,
        True,
    )
    assert len(fetch(server.http, [b"inbox:a"])) == 4

    policy(clusters, "set", "inbox:", "--max-age", "30d", stdin=b"y\n")
    policy(clusters, "set", "inbox:", "--max-ahead", "1h", "--yes")
    refused = server.http.post("/v1/insert", json=[{"key": "inbox:a", "score": now * 1000, "member": "m"}])
    assert (refused.status_code, "looks like a time in ms" in refused.json()["error"]) == (400, True)
    assert fetch(server.http, [b"inbox:a", b"inbox:idle"]) == events[:2]
    assert policy(clusters, "list").stdout == "'inbox:'  --max-age 30d --max-ahead 1h --unit s\n"
    assert sorted(run("keys", "--redis", clusters).stdout.split()) == ["inbox:a", "other"]

    run("walk", "--once", "--redis", clusters)
    assert [{name: len(rows) for name, rows in sets.items()} for sets in clusters.contents()] == [
        {b"inbox:a+": 2, b"other+": 4}
    ] * 2
    assert "'inbox:'" in policy(clusters, "remove", "inbox", check=False).stderr
    policy(clusters, "remove", "inbox:")
    send(server.http, events[3:4])
    assert fetch(server.http, [b"inbox:a"]) == [*events[:2], events[3]]


def test_a_removal_that_tightens_a_limit_asks_whatever_the_sample_shows(clusters):
    run("import", "-", "--redis", clusters, "--max-size", 5, stdin=b"key,score,member\nfans:a,9e9,m\n")
    policy(clusters, "set", "fans:", "--max-size", 1_000, "--yes")
    policy(clusters, "set", "", "--max-age", "30d", "--yes")
    declined = policy(clusters, "remove", "fans:", check=False)
    assert declined.returncode == 1
    assert "0 of 1," in declined.stdout
    assert "would lose all but their newest 5 events and all events older than 30d" in declined.stdout


def test_a_longer_prefix_lifts_no_limit_unasked(clusters):
    run("init", "--redis", clusters)
    policy(clusters, "set", "box:", "--max-age", "30d", "--max-size", 5, "--unit", "ms", "--yes")
    refused = policy(clusters, "set", "box:vip:", "--max-size", 9, "--yes", check=False)
    assert (refused.returncode, "add --max-age 30d --unit ms" in refused.stderr) == (2, True)
    policy(clusters, "set", "box:vip:", "--max-size", 9, "--max-age", "none", "--yes")
    policy(clusters, "set", "box:new:", "--max-size", 9, "--max-age", "9d", "--yes")
    shown = policy(clusters, "set", "box:", "--max-age", "5d", "--yes").stdout
    assert "'box:new:' keep their own policy: --max-size 9 --max-age 9d --unit ms" in shown
    assert "'box:vip:' keep their own policy: --max-size 9\n" in shown


def test_export_and_keys_take_a_prefix_literally(clusters):
    rows = "".join(f"{key},1,m\n" for key in ("a*[1]", "a*[1]x", "ab1", "b"))
    run("import", "-", "--redis", clusters, stdin=b"key,score,member\n" + rows.encode())

    def exported(*options):
        lines = map(json.loads, run("export", "--redis", clusters, *options).stdout.splitlines()[1:-1])
        return sorted(line["key"] for line in lines)

    assert exported("--prefix", "a*[1]") == ["a*[1]", "a*[1]x"]
    assert exported("--key", "b", "--key", "absent", "--key", "a*[1]") == ["a*[1]", "b"]
    assert run("keys", "--redis", clusters, "--prefix", "ab").stdout == "ab1\n"


@pytest.mark.parametrize(
    "command",
    [
        "policy set inbox:* --max-size 5",
        "export --prefix inbox:*",
        "keys --prefix inbox:*",
        "replicate --prefix inbox:* --to unix:///elsewhere",
        "restore nowhere --prefix inbox:*",
        "watch --prefix inbox:* --url http://127.0.0.1:1",
    ],
)
def test_a_prefix_that_is_written_like_a_pattern_is_refused(command):
    refused = run(*command.split(), env={"ROSHI_REDIS": "unix:///nowhere"}, check=False)
    assert (refused.returncode, "leave the * out of 'inbox:*'" in refused.stderr) == (2, True)


@pytest.mark.parametrize("option", ["--max-age=30", "--max-age=0s", "--max-size=0", "--unit=ns"])
def test_a_bad_limit_is_refused_before_any_connection(option):
    refused = run("policy", "set", "p", "--redis", "unix:///nowhere", option, check=False)
    assert (refused.returncode, option.partition("=")[0].lstrip("-") in refused.stderr) == (2, True)
