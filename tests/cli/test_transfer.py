"""roshi export and roshi import."""

import fcntl
import gzip
import json
import os
import socket
import subprocess
import termios
import time
from collections import Counter

from roshi import Client, Farm
from roshi.events import FLOOR
from roshi.farm.repair.replicas import Replicas
from tests.harness import exports, history
from tests.harness.programs import BIN, environment, run
from tests.harness.waiting import until


def export(clusters, **more):
    return run("export", "--redis", clusters, **more)


def test_an_export_is_the_merge_of_all_replicas_and_restores_exactly(lab):
    source, target = lab.clusters(1, 1), lab.clusters(3, 1, 2)
    run("import", "-", "--redis", source, stdin=b"key,score,member")
    a, b = (instance.client for instance in source.instances)
    large = {b"%d" % n: n % 7 for n in range(1500)}
    for client in (a, b):
        client.zadd(b"\xff+", {b"\0\xfe": 1318516439.8571312, b"": -(2.0**70)})
        client.zadd("large+", large)
    a.zadd("k+", {"beaten": 1, "tied": 2, "newer": 3})
    b.zadd("k+", {"newer": 4})
    b.zadd("k-", {"beaten": 2, "tied": 2})
    a.zadd("only-tombstones-", {"m": 1})
    exported = export(source).stdout
    assert json.loads(exported.splitlines()[-1]) == {"roshi_export_end": 1506}
    assert (
        run("import", "-", "--redis", target, stdin=exported.encode()).stdout
        == "imported 1506 events (1503 inserts, 3 deletes, 0 clears)\n"
    )
    merged = a.zrange(b"\xff+", 0, -1, withscores=True)
    sets = {b"\xff+": dict(merged), b"large+": large, b"k+": {b"newer": 4}, b"k-": {b"beaten": 2, b"tied": 2}}
    assert target.contents() == [sets | {b"only-tombstones-": {b"m": 1}}] * 3


def test_an_export_without_a_read_quorum_fails_and_so_does_its_import(lab):
    clusters = lab.clusters(1, 1, 1)
    run("import", "-", "--redis", clusters, stdin=b"key,score,member\nk,1,m\n")
    clusters[0][0].kill()
    clusters[1][0].kill()
    done = export(clusters, check=False)
    assert done.returncode == 1
    assert all(
        words in done.stderr for words in ("is incomplete", "--allow-degraded", clusters[0][0].address)
    )
    restore = ("import", "-", "--redis", lab.clusters(1))
    assert "cut short" in run(*restore, stdin=done.stdout.encode(), check=False).stderr
    partial = run("export", "--redis", clusters, "--allow-degraded").stdout
    assert "line 3: this export is partial" in run(*restore, stdin=partial.encode(), check=False).stderr
    assert run(*restore, "--as-is", stdin=partial.encode()).stdout.startswith("imported 1 event")


def test_a_bad_row_in_a_pipe_is_reported_with_what_was_written(lab):
    clusters = lab.clusters(1)
    rows = "".join(f"k,{n},{n:03}\n" for n in range(2500))
    done = run(
        "import", "-", "--redis", clusters, stdin=f"key,score,member\n{rows}k,soon,m\n".encode(), check=False
    )
    assert done.stderr.splitlines()[-1].startswith("error: line 2502: ")
    assert done.stderr.endswith("(2500 events were written, and the rows up to line 2501 are done)\n")
    assert clusters.contents() == [{b"k+": {b"%03d" % n: n for n in range(2500)}}]


def test_an_import_says_when_the_cap_drops_events(lab):
    done = run(
        "import",
        "-",
        "--redis",
        lab.clusters(1, 1),
        "--max-size",
        1,
        stdin=b"key,score,member\nk,1,a\nk,2,b\n",
    )
    assert done.stdout.endswith("; a max size pushed out 1\n")
    assert "dropped 1 event: some keys outgrew the farm's max size of 1" in done.stderr


@history.needs_history
def test_a_real_history_goes_in_out_and_into_another_shape(lab):
    first, second = lab.clusters(2, 1), lab.clusters(1, 3, 2)
    assert run("import", history.EVENTS_FILE, "--redis", first).stdout.startswith("imported 25235 events (")
    run("import", "-", "--redis", second, "--sharding", "ring", stdin=export(first).stdout.encode())
    assert second.contents() == [first.contents()[0]] * 3
    pairs = sorted({(event["key"], event["member"]) for event in history.events()})
    keys = {key for key, _ in pairs}
    for clusters in (first, second):
        with Client(lab.server(clusters).url) as client:
            events = client.feed(keys, limit=5000).events
            counts, scores = client.count(keys).counts, client.lookup(pairs).scores
        assert +Counter({key: counts[key] for key in keys}) == Counter(key for key, _ in history.tree())
        assert [
            pair for pair, score in zip(pairs, scores, strict=True) if score is not None
        ] == history.tree()
        assert sorted((event.key.decode(), event.member.decode()) for event in events) == history.tree()


async def test_a_member_that_is_rewritten_during_an_export_is_in_it(lab, monkeypatch):
    clusters, look_up = lab.clusters(1, 1), Replicas.look_up

    async def rewriting_first(holders, members):
        clusters[1][0].client.zadd("k+", {"m": 3})
        return await look_up(holders, members)

    monkeypatch.setattr(Replicas, "look_up", rewriting_first)
    async with Farm.connect(str(clusters), init=True) as farm:
        clusters[0][0].client.zadd("k+", {"m": 1})
        assert await exports.exported(farm._coordinator) == [(b"k", 3, b"m", False)]


def test_empty_input_is_an_error_and_so_is_an_event_that_servers_would_not_take(lab):
    clusters = lab.clusters(1)
    for empty in (b"", gzip.compress(b"")):
        for farm in (("--redis", clusters), ("--dry-run",)):
            assert run("import", "-", *farm, stdin=empty, check=False).stderr.startswith(
                "error: the input is empty"
            )
    command, data = ("import", "-", "--redis", clusters), b"key,score,member\n%b,1,m" % (b"k" * 5000)
    assert "--max-key-bytes" in run(*command, stdin=data, check=False).stderr
    assert run(*command, "--as-is", stdin=data).stdout.startswith("imported 1 event")


def test_a_dry_run_shows_the_first_events_and_touches_no_instance(lab):
    instance = lab.instance()
    rows = "".join(f"k,2025-03-04,{n}.0,{'delete' * (n == 0)},x\n" for n in range(12))
    data = f"key,score,member,op,note\n{rows}k,1741046400,,clear,x\n".encode()
    done = run("import", "-", "--dry-run", "--as-is", "--redis", instance.address, stdin=data)
    assert done.stdout.splitlines()[0] == '{"op": "delete", "key": "k", "score": 1741046400, "member": "0.0"}'
    assert done.stdout.splitlines()[10:] == [
        "... and 3 more",
        "ignored columns: 'note'",
        "would import 13 events (11 inserts, 1 delete, 1 clear); nothing was written",
    ]
    assert instance.client.dbsize() == 0
    summary = json.loads(run("import", "-", "--dry-run", "--as-is", "--json", stdin=data).stdout)
    assert len(summary.pop("first")) == 10
    assert summary == {
        "events": 13,
        "inserts": 11,
        "deletes": 1,
        "clears": 1,
        "skipped": 0,
        "ignored_columns": ["note"],
    }


def test_only_a_dry_run_needs_no_farm():
    data, ascii_only = "key,score,member\nzoë,1,m".encode(), {"PYTHONIOENCODING": "ascii"}
    assert '"zoë"' in run("import", "-", "--dry-run", stdin=data, env=ascii_only).stdout
    done = run("import", "-", stdin=b"key,score,member", check=False)
    assert (done.returncode, "'--redis'" in done.stderr) == (2, True)


def test_a_file_that_cannot_be_read_founds_no_farm(lab):
    instance = lab.instance()
    done = run("import", "-", "--redis", instance.address, stdin=b"a,b\n1,2\n", check=False)
    assert "no column 'key'" in done.stderr
    assert instance.client.dbsize() == 0


def test_an_import_from_a_stalled_pipe_writes_what_came_and_stops_on_a_signal(lab):
    instance = lab.instance()
    command = [BIN / "roshi", "import", "-", "--redis", instance.address]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, env=environment()
    ) as process:
        os.write(process.stdin.fileno(), b"key,score,member\nk,1,first\n")
        until(lambda: instance.client.exists("k+"), 30)
        os.write(process.stdin.fileno(), b"k,2,second\nk,3,half a li")
        until(lambda: not any(fcntl.ioctl(process.stdin, termios.FIONREAD, bytes(4))))
        process.terminate()
        assert process.wait(30) == 1
        assert b"line 4: stopped before the end (2 events were written, and" in process.stderr.read()
    assert instance.sets() == {b"k+": {b"first": 1, b"second": 2}}


def test_an_import_that_founds_a_farm_says_so_with_its_shape(lab):
    one, two, data = lab.clusters(1), lab.clusters(2, 1), b"key,score,member"
    said = run("import", "-", "--redis", one, stdin=data).stderr
    assert "warning: founded a new farm on these empty instances: 1 cluster, 1 instance, 1 copy" in said
    assert "put --redis in quotes" in said
    assert "2 clusters, 3 instances, 2 copies" in run("import", "-", "--redis", two, stdin=data).stderr
    assert "founded" not in run("import", "-", "--redis", two, stdin=data).stderr


CLEARING = b"key,score,member,op\nk,1,old,\nk,3,new,\nk,2,,clear\n"


def test_a_floor_survives_import_and_export(lab):
    clusters = lab.clusters(1, 1)
    run("import", "-", "--redis", clusters, stdin=CLEARING)
    assert clusters.contents() == [{b"k+": {b"new": 3}, b"k-": {FLOOR: 2}}] * 2
    assert export(clusters).stdout.splitlines() == [
        '{"roshi_export": 2, "max_size": null, "policies": []}',
        '{"op": "clear", "key": "k", "score": 2}',
        '{"op": "insert", "key": "k", "score": 3, "member": "new"}',
        '{"roshi_export_end": 2}',
    ]


def test_a_modulo_farm_takes_no_clear(lab, tmp_path):
    clusters = lab.clusters(1)
    (path := tmp_path / "clearing.csv").write_bytes(CLEARING)
    done = run("import", path, "--redis", clusters, "--sharding", "modulo", check=False)
    assert done.stderr.startswith("error: line 4: a clear needs a stored topology")
    assert done.stderr.endswith("run `roshi upgrade` (nothing was written)\n")
    assert clusters.contents() == [{}]


def test_an_import_obeys_a_policys_limit_on_future_scores(lab):
    clusters = lab.clusters(1)
    run("init", "--redis", clusters)
    run("policy", "set", "feed:", "--max-ahead", "1h", "--redis", clusters, "--yes")
    data = b"key,score,member\nother,1709294400000,a\nfeed:ada,1709294400000,b\nother,1,c\n"
    done = run("import", "-", "--redis", clusters, stdin=data, check=False)
    assert done.stderr.startswith("error: line 3: score 1709294400000 is more than 1h ahead")
    assert clusters.contents() in (
        [{}],
        [{b"other+": {b"a": 1709294400000}}],
    )  # as the pipe's rows were batched


def test_an_import_says_when_a_policys_age_drops_events(lab):
    clusters, now = lab.clusters(1), int(time.time())
    run("init", "--redis", clusters)
    run("policy", "set", "feed:", "--max-age", "30d", "--unit", "ms", "--redis", clusters, "--yes")
    data = f"key,score,member\nother,{now},a\nfeed:ada,{now},b\n".encode()
    said = run("import", "-", "--redis", clusters, stdin=data, check=False).stderr
    assert said.startswith("error: line 3: ")
    assert "it looks like a time in s, and these keys take ms" in said
    done = run("import", "-", "--redis", clusters, stdin=data.replace(b"%d,b" % now, b"5,b"))
    assert done.stdout == "imported 1 event (1 insert, 0 deletes, 0 clears); --max-age kept out 1\n"
    assert done.stderr.startswith("warning: ignored 1 event older than the key's --max-age")
    assert clusters.contents() == [{b"other+": {b"a": now}}]


def test_an_export_outlasts_a_reader_that_pauses_for_longer_than_redis_timeout(lab):
    clusters = lab.clusters(1)
    rows = b"".join(b"%d,1,%0200d\n" % (n, n) for n in range(4000))
    run("import", "-", "--redis", clusters, stdin=b"key,score,member\n" + rows)
    instance = clusters[0][0]
    instance.client.config_set("timeout", 1)
    command = [BIN / "roshi", "export", "--redis", str(clusters)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as process:
        first = process.stdout.readline() + process.stdout.readline()
        for _ in range(2):
            with socket.create_connection(("127.0.0.1", instance.port), 30) as idle:
                assert idle.recv(1) == b""  # Redis has timed it out
        assert process.poll() is None
        lines = (first + process.stdout.read()).splitlines()
    assert (process.returncode, len(set(lines)), lines[-1]) == (0, 4002, b'{"roshi_export_end": 4000}')


def test_a_foreign_value_hides_no_set_from_an_export(lab):
    source, target = lab.clusters(1, 1), lab.clusters(1)
    run("import", "-", "--redis", source, stdin=b"key,score,member\nall,1,m\none,1,m\none,1,gone\n")
    a, b = (instance.client for instance in source.instances)
    a.mset({"all-": "x", "one-": "x", "dead+": "x"})
    b.mset({"all-": "x", "dead+": "x"})
    a.zadd("one+", {"only here": 2})
    a.zadd("dead-", {"m": 1})
    b.zadd("one-", {"gone": 2})
    b.zrem("one+", "gone")
    done = export(source)
    assert "another type lies under a name of 3 keys" in done.stderr
    run("import", "-", "--redis", target, stdin=done.stdout.encode())
    live = {b"all+": {b"m": 1}, b"one+": {b"m": 1, b"only here": 2}}
    assert target.contents() == [live | {b"one-": {b"gone": 2}, b"dead-": {b"m": 1}}]


def test_an_import_counts_each_op_and_what_a_floor_kept_out(lab):
    command = ("import", "-", "--redis", lab.clusters(2, 1))
    data = b"key,score,member,op\nk,5,,clear\nk,5,a,\nk,1,b,delete\nk,6,c,\nk,6,d,delete\nother,1,a,\n"
    done = run(*command, stdin=data)
    assert "ignored 2 rows at or below the floor" in done.stderr
    assert done.stdout == "imported 4 events (2 inserts, 1 delete, 1 clear); a floor kept out 2\n"
    counts = json.loads(run(*command, "--json", stdin=b"key,score,member\nk,1,a\nk,2,b\n").stdout)
    assert (counts["imported"], counts["ignored"], counts["below_floor"], counts["dropped"]) == (0, 2, 2, 0)


def test_an_export_restores_the_tombstones_that_lie_past_a_lowered_bound(lab):
    old, new = lab.clusters(1), lab.clusters(1)
    rows = (json.dumps({"op": "delete", "key": "k", "score": n, "member": f"m{n}"}) for n in range(3_000))
    run("import", "-", "--redis", old, stdin="\n".join(rows).encode())
    run("policy", "set", "k", "--max-size", 100, "--yes", "--redis", old)
    run("import", "-", "--redis", new, stdin=run("export", "--redis", old).stdout.encode())
    assert new.instances[0].client.zcard("k-") == 3_000


def test_a_restore_takes_over_the_limits_or_refuses_tighter_ones(lab):
    source, fresh, tight = lab.clusters(1), lab.clusters(1, 1), lab.clusters(1)
    run("import", "-", "--redis", source, "--max-size", 2, stdin=b"key,score,member\nbig:k,9e15,ahead\n")
    run("policy", "set", "big:", "--max-size", 4, "--max-ahead", "1h", "--redis", source, "--yes")
    source[0][0].client.zadd("big:k+", {"a": 1, "b": 2, "c": 3})
    backup = export(source).stdout.encode()

    run("import", "-", "--redis", fresh, stdin=backup)
    assert fresh.contents() == source.contents() * 2
    assert export(fresh).stdout.encode() == backup

    run("init", "--redis", tight, "--max-size", 3)
    said = run("import", "-", "--redis", tight, stdin=backup, check=False).stderr
    assert "than the export: keys under 'big:' would lose all but their newest 3 events. " in said
    assert tight.contents() == [{}]
    said = run("import", "-", "--redis", tight, "--accept-loss", stdin=backup).stdout
    assert said.endswith("; a max size pushed out 1\n")

    joined = backup + b'{"key": "big:k", "score": 9e15, "member": "of no export"}\n'
    said = run("import", "-", "--redis", fresh, stdin=joined, check=False).stderr
    assert "error: line 7: score 9000000000000000 is more than 1h ahead" in said
