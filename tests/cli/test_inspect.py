import json
import time

import pytest

from roshi import Farm
from tests.harness.programs import run
from tests.harness.shell import cure

KEY = "ana's [red]"


def inspect(clusters, key=KEY):
    done = run("inspect", key, "--redis", clusters, "--json", check=False)
    return done.returncode, json.loads(done.stdout)


async def test_it_shows_a_difference_leaves_it_and_names_the_repair(lab):
    clusters = lab.clusters(2, 1, 1)
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert([(KEY, 1.5, "a"), (KEY, 2, "b"), (KEY, 3, "c")])
        await farm.delete([(KEY, 3, "c")])
    holders = [instance for instance in clusters.instances if instance.sets()]
    code, found = inspect(clusters)
    assert (code, found["agree"], found["pinned_to"], found["floor"]) == (0, True, [], None)
    rows = [
        (r["cluster"], r["address"], r["events"], r["tombstones"], r["newest"]) for r in found["replicas"]
    ]
    assert rows == [(number, holder.address, 2, 1, 2) for number, holder in enumerate(holders, 1)]
    assert found["replicas"][0]["bytes"] == sum(holders[0].client.memory_usage(KEY + sign) for sign in "+-")

    holders[2].client.zadd(f"{KEY}+", {"a": 1.25})  # no figure shows this
    before = clusters.contents()
    done = run("inspect", KEY, "--redis", clusters, check=False)
    assert (done.returncode, "the replicas differ" in done.stdout, clusters.contents()) == (3, True, before)
    assert f"key: {KEY}\n" in done.stdout
    assert f"{holders[2].address}: it lacks something" in done.stdout
    cure(done.stdout.splitlines()[-1])

    holders[1].kill()
    code, found = inspect(clusters)
    assert (code, found["agree"]) == (1, True)
    assert [(r["problem"], r["events"]) for r in found["replicas"]] == [
        (None, 2),
        ("connection refused", None),
        (None, 2),
    ]


async def test_it_shows_the_pin_the_policy_and_the_floor(lab):
    clusters, now = lab.clusters(2), time.time()
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert([("feed:a", now - 60, "old"), ("feed:a", now, "new")])
        await farm.clear([("feed:a", now - 30)])
    mirrors = sorted(instance.address for instance in clusters[0])
    run("reshard", "--redis", clusters, "--pin", f"feed:a={','.join(mirrors)}", "--yes")
    run("policy", "set", "feed:", "--max-size", 5, "--max-age", "1d", "--yes", "--redis", clusters)
    code, found = inspect(clusters, "feed:a")
    assert (code, found["pinned_to"], found["floor"], found["max_size"]) == (0, mirrors, now - 30, 5)
    assert [(replica["events"], replica["tombstones"]) for replica in found["replicas"]] == [(1, 0)] * 2
    assert found["expired_through"] == pytest.approx(now - 24 * 3600, abs=100)
    assert found["policy"].startswith("'feed:' --max-size 5 --max-age 1d")
    assert f"policy: {found['policy']}\n" in run("status", "--redis", clusters).stdout
