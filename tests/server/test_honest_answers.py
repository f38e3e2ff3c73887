"""An answer says what was not stored, a clear looks at the data first, and a feed is whole or fails."""

import json
import pickle
import time

import pytest

from roshi import Client, Farm, InputError, UnavailableError, feed_token
from tests.harness.programs import run
from tests.harness.waiting import until

NOW = int(time.time())
DAY = 86_400


@pytest.fixture(scope="module", params=[1, 2, 3])
def farm(module_lab, request):
    clusters = module_lab.clusters(*[1] * request.param)
    run("init", "--redis", clusters)
    for prefix, *limits in (["aged:", "--max-age", "1d", "--unit", "ms"], ["capped:", "--max-size", "3"]):
        run("policy", "set", prefix, "--redis", clusters, *limits, "--yes")
    return clusters, module_lab.server(clusters)


@pytest.fixture
def client(farm):
    with Client(farm[1].url, text=True, max_events=2) as client:
        yield client


def post(server, name, body):
    answer = server.http.post(f"/v1/{name}", json=body)
    return answer.status_code, answer.json()


def events(key, *scores):
    return [{"key": key, "score": score, "member": f"m{score}"} for score in scores]


def members(client, key):
    return [event.member for event in client.select(key).records[key]]


def test_a_write_says_what_was_ignored_or_dropped(farm):
    _, server = farm
    assert post(server, "insert", events("floor", 1)) == (200, {"inserted": 1})
    assert post(server, "clear", [{"key": "floor", "score": 5}]) == (200, {"cleared": 1})
    assert post(server, "insert", events("floor", 4, 5, 6)) == (200, {"inserted": 3, "ignored": 2})
    assert post(server, "delete", events("floor", 4)) == (200, {"deleted": 1, "ignored": 1})
    assert post(server, "insert", events("aged:a", NOW, NOW * 1000)) == (200, {"inserted": 2, "ignored": 1})
    assert post(server, "insert", events("capped:a", *range(5))) == (200, {"inserted": 5, "dropped": 2})
    mixed = events("floor", 1) + events("aged:a", 1) + events("capped:a", 9) + events("other", 1)
    assert post(server, "insert", mixed) == (200, {"inserted": 4, "ignored": 2, "dropped": 1})
    original = server.http.post("/", json=[{"key": "Zmxvb3I=", "score": 1, "member": ""}]).json()
    assert original.keys() == {"inserted", "duration"}


def test_an_insert_that_a_max_age_would_keep_for_ever_is_refused(farm, client):
    status, answer = post(farm[1], "insert", events("aged:fine", NOW * 10**3, NOW * 10**6))
    assert (status, members(client, "aged:fine")) == (400, [])
    assert (
        answer["error"].startswith("event 1: ") and "a time in us, and these keys take ms" in answer["error"]
    )
    assert post(farm[1], "delete", events("aged:fine", NOW * 10**6)) == (200, {"deleted": 1})


async def test_python_callers_get_a_number_with_both_counts(farm, client):
    async with Farm.connect(str(farm[0])) as direct:
        written = await direct.insert(events("aged:b", 1, 2, 3) + events("capped:b", *range(4)))
    batched = client.insert(events("aged:c", 1, 2, 3) + events("capped:c", *range(4)))
    for result in (written, batched, pickle.loads(pickle.dumps(written))):
        assert (result, result.ignored, result.dropped) == (7, 3, 1)
        assert (result + 1, f"{result} {result!r}", json.dumps(result)) == (8, "7 7", "7")


def test_the_command_names_the_likely_cause(farm, client):
    url = ("--url", farm[1].url)
    into_empty = run("insert", "aged:d", "m", *url)
    assert into_empty.stdout.startswith("inserted 0 ")
    assert "1 ignored" in into_empty.stderr and "give --unit" in into_empty.stderr
    assert run("insert", "aged:d", "m", "--unit", "ms", *url).stderr == ""
    assert "give --unit ms" in run("insert", "aged:d", "n", *url).stderr
    assert json.loads(run("insert", "aged:d", "n", "--json", *url).stdout)["ignored"] == 1
    assert "1 of the oldest dropped" in run("insert", "capped:d", *"abcd", *url).stderr


@pytest.mark.parametrize(("per_s", "cleared_per_s"), [(1, 10**3), (1, 10**6), (10**3, 10**6), (10**6, 10**9)])
def test_a_clear_in_a_finer_unit_is_refused_whole(farm, client, per_s, cleared_per_s):
    key = f"posts:{per_s}:{cleared_per_s}"
    client.insert([(key, NOW * per_s, "post"), (f"{key}:other", 1, "post")])
    items = [{"key": f"{key}:other", "score": 1}, {"key": key, "score": float(NOW * cleared_per_s)}]
    status, answer = post(farm[1], "clear", items)
    assert status == 400 and answer["error"].startswith("item 1: ") and "force" in answer["error"]
    assert members(client, key) == members(client, f"{key}:other") == ["post"]
    assert post(farm[1], "clear", [items[0], items[1] | {"force": True}]) == (200, {"cleared": 2})
    assert members(client, key) == []


@pytest.mark.parametrize(("per_s", "cleared_per_s"), [(10**3, 1), (10**6, 1), (10**6, 10**3)])
def test_a_clear_in_a_coarser_unit_is_refused_since_it_would_erase_nothing(client, per_s, cleared_per_s):
    key = f"erase:{per_s}:{cleared_per_s}"
    client.insert([(key, (NOW - DAY) * per_s, "post")])
    with pytest.raises(InputError, match=r"^item 0: .* so nothing would be erased"):
        client.clear([(key, NOW * cleared_per_s)])
    assert client.clear([(key, NOW * cleared_per_s)], force=True) == 1
    assert client.clear([(key, (NOW - 2 * DAY) * per_s)]) == 1
    assert members(client, key) == ["post"]


def test_one_stray_event_in_a_finer_unit_stops_no_clear_and_no_remove(client):
    client.insert([("stray", NOW - 9, "a"), ("stray", NOW - 5, "b"), ("stray", NOW, "c")])
    client.insert([("stray", NOW * 1000, "in ms")])
    client.clear([("stray", NOW - 9)])
    assert client.remove("stray", until=NOW) == 1
    assert client.remove("stray", since=NOW + DAY) == 1
    assert members(client, "stray") == ["c"]


@pytest.mark.parametrize("end", ["since", "until"])
@pytest.mark.parametrize(("per_s", "given_per_s"), [(1, 10**3), (10**3, 10**6), (10**3, 1), (10**6, 1)])
def test_a_remove_whose_range_is_in_another_unit_is_refused(client, end, per_s, given_per_s):
    key = f"range:{end}:{per_s}:{given_per_s}"
    client.insert([(key, (NOW - 2 * DAY) * per_s, "old"), (key, NOW * per_s, "new")])
    with pytest.raises(InputError, match=f"^{end} looks like a time in .* nothing was removed"):
        client.remove(key, **{end: (NOW - DAY) * given_per_s})
    assert members(client, key) == ["new", "old"]
    assert client.remove(key, **{end: (NOW - DAY) * per_s}) == 1


def test_a_clear_may_lie_up_to_a_year_ahead_and_anywhere_if_scores_are_no_times(client):
    client.insert([("soon", NOW * 1000, "m"), ("ranks", 7, "m")])
    with pytest.raises(InputError, match=r"over a year ahead, but .* is a time in ms"):
        client.clear([("soon", (NOW + 367 * DAY) * 1000)])
    assert client.clear([("soon", (NOW + 364 * DAY) * 1000), ("ranks", 1e18), ("unused", 1e18)]) == 3


async def test_tombstones_floors_and_policies_show_the_unit_too(farm, client):
    client.delete([("all deleted", NOW, "m")])
    client.clear([("cleared", NOW)])
    async with Farm.connect(str(farm[0])) as direct:
        for key, score in (("all deleted", NOW * 1e3), ("cleared", NOW * 1e3), ("aged:empty", NOW * 1e6)):
            with pytest.raises(InputError, match="looks like a time in"):
                await direct.clear([(key, score)])
        assert await direct.clear([("cleared", NOW * 1e3)], force=True) == 1
    command = ("clear", "all deleted", "--unit", "ms", "--url", farm[1].url)
    assert "--force" in run(*command, check=False).stderr
    assert "--force" in run(*command, check=False, env={"ROSHI_FORCE": "1"}).stderr
    assert run(*command, "--force").stdout.startswith("cleared 1 key")


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_a_feed_or_a_total_with_an_unavailable_key_fails_unless_it_is_partial(lab, size):
    clusters = lab.clusters(*[2] * size)
    server, keys = lab.server(clusters), [f"k{n}" for n in range(10)]
    with Client(server.url, text=True, retries=0) as client:
        client.insert([(key, 1, "m") for key in keys] + [("follows", 1, key) for key in keys])
        until(lambda: [len(sets) for sets in clusters.contents()] == [11] * size)
        for instance in clusters.instances:
            if not instance.client.exists("follows+"):
                instance.kill()
        for chosen in ({"keys": keys, "distinct": False}, {"keys_from": "follows"}):
            for name in ("feed", "count"):
                status, answer = post(server, name, chosen)
                assert (status, answer["kind"]) == (503, "unavailable") and "partial" in answer["error"]
            page, counts = client.feed(**chosen, partial=True), client.count(**chosen, partial=True)
            assert 0 < len(page.unavailable) == 10 - len(page.events) == 10 - counts.total
        assert set(client.count(keys).unavailable) == set(page.unavailable), (
            "counts of single keys still come"
        )
        with pytest.raises(UnavailableError):
            client.groups(keys, parts="a/b", group_by="a")
        assert client.groups(keys, parts="a/b", group_by="a", partial=True).unavailable
    assert server.http.get("/v1/feed?keys_from=follows&partial=true").json()["unavailable"]
    whole, partial = (
        run("feed", *keys, "--url", server.url, *more, check=False) for more in ([], ["--partial"])
    )
    assert (whole.stdout, whole.returncode, len(partial.stdout.splitlines())) == ("", 1, len(page.events))
    names = json.dumps(["azA=", "azE=", "azI=", "azM=", "azQ=", "azU=", "azY=", "azc=", "azg=", "azk="])
    assert server.http.request("GET", "/?coalesce=true", content=names).json()["unavailable"]
    async with Farm.connect(str(clusters)) as direct:
        with pytest.raises(UnavailableError, match="partial"):
            await direct.feed(keys)
        assert len((await direct.feed(keys, partial=True)).events) == len(page.events)


def test_the_bearer_of_a_feed_token_cannot_loosen_its_lists(lab):
    secret = "a secret of thirty-two characters or more"
    (lab.folder / "secret").write_text(secret)
    server = lab.server(lab.clusters(1), env={"ROSHI_JWT_SECRET_FILE": str(lab.folder / "secret")})
    plain, hiding = (
        feed_token(secret, expires_in=60, keys=["k"], **lists) for lists in ({}, {"hide_from": ["blocks"]})
    )
    statuses = [
        server.http.get(f"/v1/feed?partial=true&token={token}").status_code for token in (plain, hiding)
    ]
    assert statuses == [200, 403]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_reads_go_on_while_writes_are_paused(lab, size):
    clusters = lab.clusters(*[1] * size)
    server = lab.server(clusters, "--redis-timeout", "1")
    post(server, "insert", events("k", 1))
    until(lambda: all(clusters.contents()))
    for instance in clusters.instances:
        instance.client.client_pause(60_000, all=False)
    reads = {"select": {"keys": ["k"]}, "count": {"keys": ["k"]}, "feed": {"keys": [*"abcdk"]}}
    for _ in range(2):
        assert post(server, "insert", events("other", 2))[0] == 503
        answers = [post(server, name, body) for name, body in reads.items()]
        assert [(status, "degraded" in answer) for status, answer in answers] == [(200, False)] * 3
        assert answers[2][1]["events"] == events("k", 1)
    assert server.http.get("/readyz?for=traffic").status_code == 200
    for instance in clusters.instances:
        instance.client.client_unpause()
    until(lambda: post(server, "insert", events("k", 3))[0] == 200)
