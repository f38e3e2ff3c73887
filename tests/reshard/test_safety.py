"""No honest mistake in a reshard or an upgrade loses data and reports success."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from roshi import Farm
from roshi.errors import InstanceError
from roshi.reshard.copier import Copier
from tests.harness.programs import BIN, environment, run
from tests.harness.rig import Rig, spell
from tests.histories.posts import Posts

MIGRATING = Path(__file__).parents[2] / "docs" / "migrating.md"
MODULO = ("--sharding", "modulo", "--yes")
CONVERSIONS = pytest.mark.parametrize("command", ["upgrade", "reshard"])


@pytest.fixture
async def rig(lab):
    async with Rig(lab).fresh() as fresh:
        yield fresh


def refusal(*arguments, **options):
    done = run(*arguments, check=False, **options)
    assert done.returncode != 0
    return done.stderr


async def modulo_farm(lab, *sizes, **settings):
    clusters = lab.clusters(*sizes)
    async with Farm.connect(str(clusters), sharding="modulo", **settings) as farm:
        await farm.insert([(f"key{n}", 1, "m") for n in range(300)])
    return clusters


def has_topology(clusters):
    return any(instance.client.exists("roshi:topology") for instance in clusters.instances)


@CONVERSIONS
async def test_a_modulo_farms_max_size_is_never_guessed(lab, command):
    clusters = await modulo_farm(lab, 2, max_size=50_000)

    assert "pass the --max-size that they use" in refusal(command, "--redis", clusters, *MODULO)
    assert not has_topology(clusters)
    run(command, "--redis", clusters, *MODULO, "--max-size", 50_000)

    status = json.loads(run("status", "--redis", clusters, "--json", check=False).stdout)
    assert (status["format"], status["max_size"], bool(status["journal"])) == (3, 50_000, True)
    async with Farm.connect(str(clusters)) as farm:
        await farm.clear([("key0", 1)])
        assert len((await farm.feed([f"key{n}" for n in range(300)], limit=1000)).events) == 299


@CONVERSIONS
@pytest.mark.parametrize(("size", "listed", "used"), [(2, 1, "murmur3"), (4, 2, "murmur3"), (3, 1, "fnva")])
async def test_a_modulo_farm_is_not_stored_with_instances_left_out(lab, command, size, listed, used):
    clusters = await modulo_farm(lab, size, hash=used)
    some = ",".join(instance.address for instance in clusters[0][:listed])

    assert f"one instance in {size}" in refusal(command, "--redis", some, *MODULO, "--max-size", 10_000)
    assert not has_topology(clusters)


@CONVERSIONS
async def test_a_refusal_shows_all_that_force_overrules_and_no_variable_forces(lab, command):
    clusters = await modulo_farm(lab, 2)
    clusters[0][0].client.zscore("as the original does", "m")

    said = refusal(command, "--redis", clusters, *MODULO, "--hash", "fnv", env={"ROSHI_FORCE": "1"})

    assert all(words in said for words in ("--max-size", "still seems to use", "check --hash"))


@pytest.mark.parametrize("accepted", [False, True])
async def test_a_refill_from_old_copies_is_a_loss_until_it_is_accepted(rig, accepted):
    posts, before, after = Posts(), [[rig.a1]], [[rig.a2]]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until("delete", before, after)
    await server.write([(key, 2, b"only on the new owner") for key in posts.keys])
    rig.a2.wipe()
    await server.survey()

    options = ["--accept-loss"] if accepted else []
    done = run("reshard", "--redis", spell(before), "--yes", *options, check=False)

    posts.assert_stored(after)
    assert done.returncode == (0 if accepted else 1)
    assert ("is gone" if accepted else "100.0% of the keys stay degraded") in done.stderr
    assert (await server.read(posts.keys)).degraded is not accepted


async def test_a_new_address_that_cannot_catch_up_counts_as_having_lost_state(rig, monkeypatch):
    """No counter shows it: the farm has no peer to keep one, and no server runs."""
    posts, readdressed = Posts(), f"{rig.a2.address}?name=a1"
    async with rig.process([[rig.a1]], init=True) as earlier:
        await posts.add(earlier, 1)
        snapshot = rig.a1.snapshot()
        await posts.add(earlier, 2)
    rig.a2.restart_from(snapshot)
    rig.a2.ask(("HINCRBY", "roshi:topology", "counter", 1_000))

    async def fail(*_):
        raise InstanceError(rig.a1.address, "connection refused")

    monkeypatch.setattr(Copier, "catch_up", fail)
    operation = await rig.reshard([[rig.a1]], readdressed)

    assert operation.degraded_share == 1
    assert await posts.flagged(await rig.serve(readdressed)) == len(posts.keys)


async def test_the_documented_way_back_to_the_original_takes_all_but_the_floors(lab, tmp_path):
    (lines,) = re.findall(r"```sh\n(roshi export.*?)```", MIGRATING.read_text(), re.DOTALL)
    upgraded, empty = lab.clusters(2).instances
    async with Farm.connect(upgraded.address, init=True) as farm:
        await farm.insert([("k", 1, "cleared"), ("k", 3, "kept"), (b"\xff", 1, b"\xfe")])
        await farm.delete([("k", 4, "deleted")])
        await farm.clear([("k", 2)])
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    env = environment({"PATH": path, "FARM": upgraded.address, "EMPTY_INSTANCES": empty.address})

    subprocess.run(["sh", "-ec", lines], env=env, cwd=tmp_path, check=True)

    assert empty.sets() == {b"k+": {b"kept": 3}, b"k-": {b"deleted": 4}, b"\xff+": {b"\xfe": 1}}


def test_no_key_is_moved_to_an_instance_that_evicts(lab):
    old, new = lab.instance(), lab.instance("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
    run("init", "--redis", old.address)
    command = ("reshard", "--redis", old.address, "--to", f"{old.address},{new.address}", "--yes")

    assert "evicts keys" in refusal(*command)
    assert new.client.dbsize() == 0
    new.client.config_set("maxmemory-policy", "noeviction")
    run(*command)
