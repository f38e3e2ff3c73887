"""Large values: no call does more than a bounded amount of work, whatever the server has disabled."""

import pytest

from roshi import Farm
from roshi.scanning import scan
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.walker.walk import walk
from tests.harness.instances import Clusters
from tests.harness.programs import run


async def test_a_few_short_members_do_not_make_a_large_set_look_small(lab):
    clusters = lab.clusters(1, 1)
    members = {b"s%d" % n: n for n in range(5)} | {b"%06d" % n * 10_000: 9 + n for n in range(200)}
    async with Farm.connect(str(clusters), init=True) as farm:
        clusters[0][0].client.zadd("k+", members)
        assert (await walk(farm._coordinator, Pace(), Progress())).repaired == 1
    assert [instance.calls("dump") for instance in clusters.instances] == [0, 0]
    assert clusters.contents() == [{b"k+": members}] * 2


@pytest.mark.parametrize("command", ["MEMORY", "DUMP", "RESTORE"])
async def test_a_walk_and_a_count_do_without_a_disabled_command(lab, command):
    clusters = lab.clusters(1, 1, options=("--rename-command", command, ""))
    sets = {b"k%d+" % size: {b"m%d" % n: n for n in range(size)} for size in (1, 100, 1_000)}
    async with Farm.connect(str(clusters), init=True) as farm:
        for name, members in sets.items():
            clusters[0][0].client.zadd(name, members)
        summary = await walk(farm._coordinator, Pace(), Progress())
        assert (await farm.count(["k1000"])).counts["k1000"] == 1_000
    assert (summary.repaired, summary.unreachable) == (3, {})
    assert clusters.contents() == [sets] * 2
    assert len(run("export", "--redis", clusters).stdout.splitlines()) == 1_101 + 2


async def test_a_refill_does_with_the_smallest_arguments_that_redis_can_be_set_to(lab):
    clusters = lab.clusters(1, 1, options=("--proto-max-bulk-len", "1mb", "--rdbcompression", "no"))
    sizes = {b"large+": 30} | {b"k%d+" % n: 5 for n in range(8)}
    sets = {name: {b"%06d" % n * 10_000: n for n in range(size)} for name, size in sizes.items()}
    async with Farm.connect(str(clusters), init=True, write_quorum=1) as farm:  # so the copies are no news
        for name, members in sets.items():
            clusters[0][0].client.zadd(name, members)
        summary = await walk(farm._coordinator, Pace(), Progress())
    assert (summary.repaired, summary.unreachable, clusters[1][0].calls("restore")) == (9, {}, 8)
    assert clusters.contents() == [sets] * 2


def test_an_old_copy_is_freed_in_the_background(lab):
    old, new = lab.clusters(2).instances
    run("init", "--redis", old.address)
    old.client.zadd("k+", {str(n): n for n in range(1_000)})
    run("reshard", "--redis", old.address, "--to", f"{old.address}?weight=0,{new.address}", "--yes")
    assert (old.calls("zremrangebyrank"), old.calls("unlink"), len(new.sets()[b"k+"])) == (0, 1, 1_000)


def test_only_force_skips_the_check_for_the_original(lab):
    clusters = Clusters([[lab.instance()]])
    rules = ("on", ">secret", "~*", "+@read", "+@write", "+@scripting", "+select", "-@dangerous")
    clusters[0][0].client.execute_command("ACL", "SETUSER", "roshi", *rules)
    farm = ("--redis", f"redis://roshi:secret@{clusters}", "--sharding", "modulo", "--max-size", 10_000)
    refused = run("upgrade", *farm, "--yes", check=False)
    assert "error: refused: cannot check that the original Roshi has stopped" in refused.stderr
    assert run("upgrade", *farm, "--yes", "--force").stdout == "upgraded to format 3\n"


def test_seen_keys_go_to_a_file_past_the_memory_bound(monkeypatch):
    monkeypatch.setattr(scan, "MAX_MEMORY_BYTES", 5_000)
    keys, found, met = [b"%d" % n for n in range(3_000)], [], scan.SeenKeys()
    for at in range(0, 3_000, 20):
        found += met.add(keys[at : at + 40] + keys[: at // 2])
    met.close()
    assert sorted(found) == sorted(keys)
