"""`roshi import` of files as users have them: it stores what the file means, or nothing."""

import gzip
import json
import re
import subprocess
from datetime import UTC, datetime

import pytest

from tests.harness.programs import run

ROWS = b"key,score,member,op\n" + b"".join(b"k,%d,m%d,\n" % (n, n) for n in range(60_000))


@pytest.fixture
def file(tmp_path):
    def write(data):
        (path := tmp_path / "input").write_bytes(data if isinstance(data, bytes) else data.encode())
        return path

    return write


def refusal(*arguments):
    done = run("import", *arguments, check=False)
    assert (done.returncode != 0, done.stdout) == (True, "")
    return done.stderr


def shown(*arguments, **more):
    first = json.loads(run("import", *arguments, "--dry-run", "--json", **more).stdout)["first"]
    return [(line["op"], line["key"], line["score"], line["member"]) for line in first]


def at(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def with_a_wrong_byte(data):
    packed = gzip.compress(data, compresslevel=0)
    return packed.replace(b"k,7,m7,", b"k,9,m7,", 1)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (ROWS + b"k,soon,m,\n", "line 60002: score 'soon'"),
        (with_a_wrong_byte(ROWS), "the file is damaged"),
        (b'{"roshi_export": 2}\n{"op": "insert", "key": "k", "score": 1, "member": "m"}\n', "cut short"),
        (b"key,score,member\nk,1,ok\nk,2,4.20015E+17\n", "line 3: member '4.20015E+17' looks like a long id"),
        (b"key,score,member\nk,1709294400000,a\nk,2024-03-02,b\n", "pass --unit ms"),
    ],
    ids=["last row", "gzip", "export", "rounded", "units"],
)
def test_a_bad_file_writes_nothing_and_founds_no_farm(lab, file, data, words):
    instance = lab.instance()
    said = refusal(file(data), "--redis", instance.address)
    assert (words in said, said.endswith("(nothing was written)\n")) == (True, True)
    assert instance.client.dbsize() == 0


def test_a_file_whose_last_row_the_farm_refuses_writes_nothing(lab, file):
    clusters = lab.clusters(1)
    run("init", "--redis", clusters)
    run("policy", "set", "feed:", "--max-ahead", "1h", "--redis", clusters, "--yes")
    path = file(ROWS + b"feed:ada,9e12,m,\n")
    assert "line 60002: score 9000000000000 is more than 1h ahead" in refusal(path, "--redis", clusters)
    assert clusters.contents() == [{}]
    said = run("import", path, "--redis", clusters, "--skip-bad-rows").stdout
    assert said == "imported 60000 events (60000 inserts, 0 deletes, 0 clears); skipped 1 bad row\n"
    assert clusters[0][0].client.zcard("k+") == 60_000


def test_a_later_export_with_wider_limits_keeps_an_earlier_one_out_too(lab, file):
    clusters = lab.clusters(1)
    run("init", "--redis", clusters, "--max-size", 5)
    export = '{"roshi_export": 2, "max_size": %d, "policies": []}\n%s\n{"roshi_export_end": 1}\n'
    line = '{"op": "insert", "key": "k", "score": 1, "member": "m"}'
    assert "--accept-loss" in refusal(file(export % (5, line) + export % (6, line)), "--redis", clusters)
    assert clusters.contents() == [{}]


def test_a_clear_in_the_wrong_unit_does_not_shut_its_key(lab, file):
    clusters = lab.clusters(1)
    run("import", file("key,score,member\nk,1709294400,m\n"), "--redis", clusters)
    command = (
        file("key,score,member,op\nother,1709294400000,m,\nk,1709294400000,,clear\n"),
        "--redis",
        clusters,
    )
    assert re.search("line 3: .* looks like a time in ms.*--as-is", refusal(*command))
    assert clusters.contents() == [{b"k+": {b"m": 1709294400}}]
    assert "1 clear" in run("import", *command, "--as-is").stdout


def test_deletes_in_an_unnamed_column_are_not_stored_as_live(file):
    path = file("key,score,member,change\nbo,1,p,insert\nbo,2,p,delete\n")
    assert "--op-column 'change'" in refusal(path, "--dry-run")
    assert shown(path, "--op-column", "change") == [("insert", "bo", 1, "p"), ("delete", "bo", 2, "p")]


def test_a_row_without_a_member_is_skipped_only_on_request(lab, file):
    clusters = lab.clusters(1)
    items = [
        {"key": "bo", "score": 1, "link": "a"},
        {"key": "bo", "score": 2},
        {"key": "bo", "score": 3, "link": "c"},
    ]
    path = file("[\n" + ",\n".join(map(json.dumps, items)) + "\n]")
    command = (path, "--redis", clusters, "--member-column", "link")
    assert "line 3: this row has no 'link'. To leave out bad rows, pass --skip-bad-rows" in refusal(*command)
    done = run("import", *command, "--skip-bad-rows")
    assert done.stdout == "imported 2 events (2 inserts, 0 deletes, 0 clears); skipped 1 bad row\n"
    assert done.stderr.endswith("warning: skipped line 3: this row has no 'link'\n")
    assert clusters.contents() == [{b"bo+": {b"a": 1, b"c": 3}}]
    assert "every row is bad" in refusal(path, "--redis", clusters, "--skip-bad-rows")


def test_one_users_history_takes_its_key_from_an_option(file):
    command = (
        file("title,day\nx,21/06/20\ny,05/06/20\n"),
        "--member-column",
        "title",
        "--score-column",
        "day",
    )
    assert "one key for all rows with --key" in refusal(*command, "--dry-run")
    assert "--date-order dmy" in refusal(*command, "--dry-run", "--key", "seen:bo")
    assert shown(*command, "--key", "seen:bo", "--date-order", "dmy") == [
        ("insert", "seen:bo", at(2020, 6, 21), "x"),
        ("insert", "seen:bo", at(2020, 6, 5), "y"),
    ]


def test_a_key_can_lie_in_an_array_and_get_a_prefix(file):
    path = file('{"by": [{"name": "cy"}], "score": 1, "member": "m"}')
    assert shown(path, "--key-column", "by.0.name", "--key-prefix", "seen:") == [
        ("insert", "seen:cy", 1, "m")
    ]


def test_no_variable_of_the_environment_changes_the_keys(file):
    variables = {"ROSHI_KEY": "a secret", "ROSHI_KEY_PREFIX": "x"}
    assert shown(file("key,score,member\nk,1,m"), env=variables) == [("insert", "k", 1, "m")]


def test_the_error_at_a_wrapped_value_suggests_its_path(file):
    path = file('{"key": "k", "at": {"$date": "2025-01-02T00:00:00Z"}, "member": "m"}')
    assert "--score-column 'at.$date'" in refusal(path, "--dry-run", "--score-column", "at")
    assert shown(path, "--score-column", "at.$date") == [("insert", "k", at(2025, 1, 2), "m")]


@pytest.mark.parametrize("gap", ["\n", ""])
def test_the_advice_for_an_array_in_javascript_works(file, tmp_path, gap):
    path = file(f'window.data.part0 = [{gap}{{"key": "k", "score": 1, "member": "a=b"}}{gap}];\n')
    advice = re.search("sed .*json", refusal(path, "--dry-run"))[0]
    subprocess.run(advice.replace("FILE", path.name), shell=True, cwd=tmp_path, check=True)
    assert shown(tmp_path / "events.json") == [("insert", "k", 1, "a=b")]


@pytest.mark.parametrize("place", ["first", "next to its events", "after a whole batch"])
def test_a_clear_far_ahead_of_the_files_own_events_is_refused_before_any_write(lab, file, place):
    clusters, clear = lab.clusters(1), "k,9999999999,,clear\n"
    count = 60_000 if place == "after a whole batch" else 1
    rows = "".join(f"k,{1709294400 + n},m{n},\n" for n in range(count))
    path = file("key,score,member,op\n" + (clear + rows if place == "first" else rows + clear))
    said = refusal(path, "--redis", clusters)
    assert re.search("over a year ahead.*--as-is.*nothing was written", said)
    assert clusters.contents() == [{}]
