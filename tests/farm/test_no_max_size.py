"""A farm drops nothing unless it was given a max size."""

import json

import pytest

from roshi import Farm
from tests.harness.programs import run

MANY = 25_000


async def fill(farm, key, count):
    await farm.insert([(key, n, str(n)) for n in range(count)])
    return (await farm.count(key)).counts[key]


async def test_a_new_farm_keeps_every_event_and_every_tombstone(lab):
    clusters = lab.clusters(1, 1)
    run("init", "--redis", clusters)
    async with Farm.connect(str(clusters)) as farm:
        assert await fill(farm, b"followers", MANY) == MANY
        await farm.delete([(b"blocks", n, str(n)) for n in range(MANY)])
    run("walk", "--once", "--redis", clusters)
    for instance in clusters.instances:
        assert [instance.client.zcard(name) for name in ("followers+", "blocks-")] == [MANY, MANY]
        assert json.loads(instance.client.hget("roshi:topology", "record"))["layout"]["max_size"] is None
    assert json.loads(run("status", "--json", "--redis", clusters).stdout)["max_size"] is None


async def test_a_modulo_farm_keeps_the_default_of_the_original(lab):
    async with Farm.connect(str(lab.clusters(1)), sharding="modulo") as farm:
        assert await fill(farm, b"k", 10_005) == 10_000


async def test_a_max_size_can_be_lifted_for_a_prefix_or_for_the_farm(lab):
    clusters = lab.clusters(1)
    run("init", "--redis", clusters, "--max-size", 3)
    async with Farm.connect(str(clusters)) as farm:
        run("policy", "set", "fans:", "--max-size", "none", "--yes", "--redis", clusters)
        assert [await fill(farm, key, 9) for key in (b"fans:a", b"other")] == [9, 3]
        run("policy", "set", "fans:", "--max-size", "farm", "--yes", "--redis", clusters)
        assert await fill(farm, b"fans:b", 9) == 3
        lifted = run("reshard", "--max-size", "none", "--yes", "--redis", clusters)
        assert "max size changes from 3 to none" in lifted.stdout + lifted.stderr
        assert await fill(farm, b"other", 9) == 9


@pytest.mark.parametrize("cache_bytes", [0, 2**24])
async def test_the_oldest_entry_of_a_very_long_block_list_still_blocks(lab, cache_bytes):
    (instance,) = (clusters := lab.clusters(1)).instances
    async with Farm.connect(str(clusters), init=True, cache_bytes=cache_bytes) as farm:
        await farm.insert([("blocks", 0, "bo"), ("blocks", 0, "cy's spam")])
        instance.client.eval("for n = 1, 110000 do redis.call('ZADD', KEYS[1], n, n) end", 1, "blocks+")
        await farm.insert([("follows", 1, author) for author in ("bo", "cy", "110000")])
        await farm.insert([(author, 1, f"{author}'s post") for author in ("bo", "cy", "110000")])
        await farm.insert([("cy", 2, "cy's spam")])
        for _ in range(3):
            page = await farm.feed(keys_from="follows", except_from="blocks", hide_from="blocks")
            assert [event.member for event in page.events] == [b"cy's post"]


def test_no_farm_is_founded_on_an_instance_that_evicts_events(lab):
    safe, evicting = (
        lab.instance("--maxmemory", "50mb", "--maxmemory-policy", policy)
        for policy in ("volatile-lru", "allkeys-lru")
    )
    farm = f"{safe.address};{evicting.address}"
    refused = run("init", "--redis", farm, check=False)
    assert (refused.returncode, f"{evicting.address} evicts keys" in refused.stderr) == (2, True)
    assert not safe.client.exists("roshi:topology")
    assert "founded" in run("init", "--redis", farm, "--force").stdout
