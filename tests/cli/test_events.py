"""The commands that ask a server."""

import json
import os
import signal
import ssl
import sys
import time

import pytest
import trustme

from roshi import Client, UnavailableError
from roshi.cli.common.servers import DEFAULT_URL
from roshi.cli.events.follow import PAGE_SIZE as FOLLOW_PAGE_SIZE
from roshi.cli.main import main
from roshi.server.settings import ServerSettings
from tests.harness.programs import run
from tests.harness.waiting import until


@pytest.fixture(scope="module")
def clusters(module_lab):
    return module_lab.clusters(1)


@pytest.fixture(scope="module")
def server(module_lab, clusters):
    return module_lab.server(clusters)


@pytest.fixture
def roshi(server, capsys, monkeypatch):
    """Runs a command in this process, which is quicker, and gives its stdout and stderr."""
    for name in [name for name in os.environ if name.startswith("ROSHI_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("ROSHI_URL", server.url)
    monkeypatch.setattr("roshi.cli.main.start_logging", lambda: None)

    def command(*arguments, code=0):
        with pytest.raises(SystemExit) as end:
            main(list(map(str, arguments)))
        output = capsys.readouterr()
        assert end.value.code == code, output
        return output

    return command


def test_help_does_not_load_the_client():
    code = "import sys, roshi.cli.main; print(*sys.modules)"
    assert not {"httptools", "roshi.client"} & set(run("-c", code, program=sys.executable).stdout.split())


def test_a_read_loads_only_what_it_needs(server):
    code = (
        "import atexit, sys; from roshi.cli.main import main; "
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    loaded = set(
        run("-c", code, "select", "none", "--url", server.url, program=sys.executable).stdout.split()
    )
    assert "roshi.client" in loaded
    assert not loaded & {
        "asyncio",
        "aiohttp",
        "redis",
        "rich",
        "roshi.farm",
        "roshi.files",
        "roshi.server",
    }


def test_the_default_url_is_the_default_servers():
    assert f"http://{ServerSettings.host}:{ServerSettings.port}" == DEFAULT_URL


def test_writing_and_reading(roshi):
    assert roshi("insert", "ana", "007", "a2", "--score", 1).out == "inserted 2 at score 1\n"
    roshi("insert", "bo", "b1", "--score", "1970-01-01T01:00:02.5+01:00")
    assert roshi("select", "ana", "bo").out == "ana\t1\ta2\nana\t1\t007\nbo\t2.5\tb1\n"
    assert roshi("select", "ana", "--offset", 1, "--limit", 1).out == "ana\t1\t007\n"
    assert json.loads(roshi("delete", "ana", "a2", "--score", 1, "--json").out) == {"deleted": 1, "score": 1}
    page = json.loads(roshi("feed", "ana", "bo", "--limit", 1, "--json").out)
    assert page["events"] == [{"key": "bo", "score": 2.5, "member": "b1"}]
    assert roshi("feed", "ana", "bo", "--before", page["older"]).out == "ana\t1\t007\n"
    assert roshi("feed", "ana", "bo", "--after", page["newer"]) == ("", "")


def test_the_score_defaults_to_now(roshi):
    start = time.time()
    assert start <= json.loads(roshi("insert", "now", "m", "--json").out)["score"] <= time.time()
    roshi("delete", "now", "m")
    assert roshi("feed", "now").out == ""


def test_ranges_counts_and_lookups(roshi):
    for day in (3, 4, 5):
        roshi("insert", "week", f"d{day}", "--score", f"2025-03-0{day}T00:00Z", "--unit", "ms")
    tuesday = ("--since", "2025-03-04T01:00+01:00", "--until", "2025-03-05T00:00Z", "--unit", "ms")
    for read in ("select", "feed"):
        assert roshi(read, "week", *tuesday).out == "week\t1741046400000\td4\n"
    assert roshi("count", "week", "no\tne", *tuesday).out == "week\t1\nno\\tne\t0\n"
    assert roshi("count", "week", "--limit", 2).out == "week\t2\n"
    seen = json.loads(roshi("feed", "week", "--until", 1741046400001, "--json").out)["newer"]
    whole = {"degraded": False, "unavailable": []}
    assert (
        json.loads(roshi("count", "week", "--after", seen, "--json").out) == {"counts": {"week": 1}} | whole
    )
    assert roshi("lookup", "week", "d9", "d4").out == "d9\tabsent\nd4\t1741046400000\n"
    assert (
        json.loads(roshi("lookup", "week", "d9", "d4", "--json").out)
        == {"scores": [None, 1741046400000]} | whole
    )


def test_the_unit_applies_to_now_and_to_the_times_shown(roshi, monkeypatch):
    start = int(time.time() * 1000)
    assert start <= json.loads(roshi("insert", "ms", "m", "--unit", "ms", "--json").out)["score"] < 2 * start
    roshi("insert", "ms", "old", "--score", 1_700_000_000_000)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "100")
    assert "2023-11-14 22:13:20" in roshi("select", "ms", "--unit", "ms").out


def test_a_delete_that_loses_says_so(roshi):
    roshi("insert", "lost", "new", "--score", 9)
    roshi("insert", "lost", "old", "--score", 5)
    assert roshi("delete", "lost", "new", "old", "--score", 5) == (
        "deleted 1 at score 5\n'new' is still there: its score, 9, is higher\n",
        "",
    )
    assert json.loads(roshi("delete", "lost", "new", "--score", 8, "--json").out) == {
        "deleted": 0,
        "score": 8,
        "still_there": [{"member": "new", "score": 9}],
    }
    assert roshi("delete", "lost", "new", "--score", 9).out == "deleted 1 at score 9\n"


def test_a_delete_that_cannot_be_checked_is_still_reported(roshi, monkeypatch):
    def fail(*_):
        raise UnavailableError("gone")

    monkeypatch.setattr(Client, "lookup", fail)
    out, err = roshi("delete", "unchecked", "m", "--score", 1)
    assert out == "deleted 1 at score 1\n" and err.startswith("warning: cannot tell") and "gone" in err


def test_a_clear_says_what_it_left(roshi):
    for key, score in (("c1", 1), ("c2", 2), ("c2", 3)):
        roshi("insert", key, f"m{score}", "--score", score)
    assert roshi("clear", "c1", "c2", "--score", 2).out == (
        "cleared 2 keys up to score 2\n'c2' still has events with higher scores, up to 3\n"
    )
    roshi("insert", "c1", "late", "--score", 2)
    assert roshi("feed", "c1", "c2").out == "c2\t3\tm3\n"
    assert json.loads(roshi("clear", "c2", "--json").out).keys() == {"cleared", "score"}
    assert roshi("count", "c2").out == "c2\t0\n"


def test_odd_values_are_inert_in_text_and_exact_in_json(roshi, monkeypatch):
    roshi("insert", "[red]k", "\x1b[2J\t\n", os.fsdecode(b"\xff"), "--score", 1_700_000_000)
    assert roshi("feed", "[red]k").out == "[red]k\t1700000000\t\\xff\n[red]k\t1700000000\t\\x1b[2J\\t\\n\n"
    assert json.loads(roshi("select", "[red]k", "--json").out)["events"] == [
        {"key": "W3JlZF1r", "score": 1_700_000_000, "member": "/w==", "encoding": "base64"},
        {"key": "[red]k", "score": 1_700_000_000, "member": "\x1b[2J\t\n"},
    ]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "100")
    table = roshi("select", "[red]k").out
    assert all(text in table for text in ("member", "[red]k", "\\x1b[2J", "2023-11-14 22:13:20"))
    assert "\x1b[2J" not in table
    assert "--before 1." in roshi("feed", "[red]k", "--limit", 1).out
    assert roshi("feed", "nothing").out == "no events\n"


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (("insert", "k"), 2, "members"),
        (("insert", "k", "m", "--score", "2025-03-04"), 2, "with its zone"),
        (("insert", "k", "m", "--score", 2**53 + 1), 1, "rounded"),
        (("insert", "k", "m", "--score", "nan"), 1, "finite"),
        (("feed", "k", "--before", "x"), 1, "not a cursor"),
        (("feed", "k", "--before", "x", "--follow"), 2, "cannot be combined"),
        (("feed", "k", "--until", 5, "--follow"), 2, "--follow and --until"),
        (("count", "k", "--since", "tuesday"), 2, "--since must be a number, or a time"),
        (("select", "k", "--until", "inf"), 1, "until: score must be finite"),
        (("clear", "k", "--unit", "ns"), 2, "unit must be one of s, ms, us"),
        (("feed", "k", "--url", "nowhere"), 2, "must look like"),
    ],
)
def test_an_error_is_one_line(roshi, arguments, code, message):
    out, err = roshi(*arguments, code=code)
    assert not out and err.startswith("error: ") and err.count("\n") == 1 and message in err


def test_a_token_https_and_a_second_url(roshi, lab, clusters, server, tmp_path):
    authority, ca_file, pem = trustme.CA(), tmp_path / "ca.pem", tmp_path / "both.pem"
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    flags = ("--tls-cert", pem, "--tls-key", pem, "--write-tokens", "s3cret")
    guarded = lab.server(clusters, *flags, verify=ssl.create_default_context(cafile=ca_file))
    there = ("--url", guarded.url, "--ca-file", ca_file)
    roshi("insert", "tls", "m", "--score", 1, *there, "--token", "s3cret")
    assert "token" in roshi("feed", "tls", *there, code=1).err
    guarded.http.close()
    guarded.stop()
    assert guarded.url in roshi("feed", "tls", "--follow", *there, code=1).err
    assert roshi("feed", "tls", *there, "--url", server.url).out == "tls\t1\tm\n"


def test_lost_replicas_are_reported_and_follow_waits_for_them(roshi, lab):
    clusters = lab.clusters(2, 1, 1, options=("--appendonly", "yes", "--appendfsync", "always"))
    url, keys = lab.server(clusters).url, [f"key{number}" for number in range(12)]
    with Client(url) as client:
        client.insert((key, 1, "m") for key in keys)
    until(lambda: all(len(sets) == len(keys) for sets in clusters.contents()))
    for instance in clusters.instances[2:]:
        instance.kill()
    out, err = roshi("select", *keys, "--url", url)
    assert out.count("\n") == len(keys) and err.startswith("warning: degraded")

    clusters[0][0].kill()
    out, err = roshi("feed", *keys, "--url", url, "--limit", 20, "--json", "--partial", code=1)
    page = json.loads(out)
    assert sorted(page["unavailable"] + [event["key"] for event in page["events"]]) == sorted(keys)
    assert f"error: unavailable, and left out: '{page['unavailable'][0]}'" in err
    out, err = roshi("count", *keys, "--url", url, code=1)
    assert out.count("\t1\n") == out.count("\n") == len(page["events"]) and "error: unavailable" in err
    assert roshi("lookup", page["unavailable"][0], "m", "--url", url, code=1).out == ""

    follower = lab.program("feed", *keys, "--url", url, "--limit", 20, "--follow", "--interval", 0.02)
    until(lambda: "waiting" in follower.log)
    assert "\t" not in follower.log
    for instance in (clusters[0][0], *clusters.instances[2:]):
        instance.restart()
    until(lambda: follower.log.count("\t1\tm\n") == len(keys))


def test_follow_misses_nothing_across_a_restart_and_ends_quietly(lab, clusters, server):
    watched = lab.server(clusters)
    events = [(f"f{n % 2}", n // 7, f"{n:05}") for n in range(2 * FOLLOW_PAGE_SIZE + 10)]

    def printed():
        lines = follower.log.split("\n")[:-1]
        return [tuple(json.loads(line).values()) for line in lines if not line.startswith("warning: ")]

    with Client(server.url) as client:
        client.insert(events[:3])
        options = ("--follow", "--json", "--limit", 2, "--interval", 0.02, "--url", watched.url)
        follower = lab.program("feed", "f0", "f1", *options)
        until(lambda: printed() == events[1:3])
        watched.stop()
        until(lambda: "waiting" in follower.log)
        client.insert(events[3:])
    port = int(watched.url.rpartition(":")[2])
    lab.http_program("serve", "--init", "--redis", clusters, "--port", port, "--workers", 1, port=port)
    until(lambda: len(printed()) >= len(events) - 1, 60)
    before = follower.log
    follower.process.send_signal(signal.SIGINT)
    assert follower.process.wait(30) == 130
    assert follower.log == before and printed() == events[1:]
