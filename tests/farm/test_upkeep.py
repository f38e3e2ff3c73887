"""What writes and walks remove: tombstones past the cap, all below a floor, and what has expired."""

import time

import pytest

from roshi import InputError
from roshi.cluster.tombstones import held_by_all
from roshi.errors import UnavailableError
from roshi.events import FLOOR, Event
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.metrics import TOMBSTONES_DROPPED
from roshi.pool.connections.address import parse_farm
from roshi.pool.settings import PoolSettings
from roshi.pool.topology.policies import Policies, Policy
from roshi.reshard import amend
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.walker.walk import walk
from tests.harness.exports import exported

MAX_SIZE = 5


@pytest.fixture
def clusters(lab):
    return lab.clusters(1, 1, 1, options=("--appendonly", "yes", "--appendfsync", "no"))


@pytest.fixture
async def farm(clusters):
    settings = PoolSettings(parse_farm(str(clusters)), max_size=MAX_SIZE)
    async with Coordinator(settings, FarmSettings(repair_strategy="NoRepairs")) as farm:
        yield farm


async def write(farm, key, scores, deleted=False):
    await farm.writer.write([Event(key, float(score), b"m%d" % score) for score in scores], deleted)
    await farm.drain()


async def set_policies(farm, *policies):
    await amend.set_policies(farm.pool, farm.pool.topology, Policies(policies))


async def calls_to_clear(farm, clusters, key, score):
    """Each call of the script stores the floor once."""
    for instance in clusters.instances:
        instance.client.config_resetstat()
    await farm.writer.clear([(key, score)])
    await farm.drain()
    return [instance.calls("zadd") for instance in clusters.instances]


def test_only_the_common_oldest_tombstones_may_go():
    a, b, c, floor = (1, b"a"), (2, b"b"), (3, b"c"), (0, FLOOR)
    assert held_by_all([[floor, a, b, c], [floor, a, c]]) == [a]
    assert held_by_all([[a, b], [b]]) == held_by_all([[a], []]) == []


async def test_the_hard_bound_counts_what_it_drops_and_keeps_the_floor(farm, clusters):
    await farm.writer.clear([(b"k", 0)])
    await write(farm, b"k", range(1, 1011), deleted=True)
    kept = {b"m%d" % n: n for n in range(6, 1011)} | {FLOOR: 0}
    assert clusters.contents() == [{b"k-": kept}] * 3
    assert farm.metrics.cells[TOMBSTONES_DROPPED] == 5 * 3
    await walk(farm, Pace(), Progress())
    assert clusters.contents() == [{b"k-": {b"m%d" % n: n for n in range(1006, 1011)} | {FLOOR: 0}}] * 3


async def test_a_large_clear_goes_in_small_calls_and_one_cut_short_is_finished(farm, clusters):
    await set_policies(farm, Policy(b"big", max_size=50_000))
    await write(farm, b"big", range(22_000))
    assert await calls_to_clear(farm, clusters, b"big", 20_998) == [5] * 3
    assert [len(sets[b"big+"]) for sets in clusters.contents()] == [1_001] * 3
    for instance in clusters.instances:
        instance.client.zadd("big-", {FLOOR: 21_998})
    assert await exported(farm) == [(b"big", 21_998, FLOOR, True), (b"big", 21_999, b"m21999", False)]
    await walk(farm, Pace(), Progress())
    assert clusters.contents() == [{b"big+": {b"m21999": 21_999}, b"big-": {FLOOR: 21_998}}] * 3


async def test_long_members_are_cleared_fewer_at_a_time(farm, clusters):
    for instance in clusters.instances:
        instance.client.zadd("k+", {b"%04d" % n * 4_096: n for n in range(1_100)})
    assert await calls_to_clear(farm, clusters, b"k", 1_098) == [2] * 3
    assert [instance.client.zcard("k+") for instance in clusters.instances] == [1] * 3


async def test_a_large_request_is_checked_in_parts_before_any_is_written(farm, clusters):
    await set_policies(farm, Policy(max_ahead_s=60))
    floors = [(b"k%d" % n, 1.0) for n in range(12_000)] + [(b"k", time.time() * 1_000)]
    with pytest.raises(InputError, match=r"^item 12000: .* looks like a time in ms"):
        await farm.writer.clear(floors)
    with pytest.raises(InputError, match=r"^event 12000: "):
        await farm.writer.write([Event(*floor, b"m") for floor in floors], False)
    assert clusters.contents() == [{}] * 3


async def test_the_highest_floor_of_a_request_counts(farm, clusters):
    await farm.writer.clear([(b"a", 9.0), *[(b"a", 1.0), (b"b", 1.0)] * 600, (b"b", 5.0), (b"b", 2.0)])
    await farm.drain()
    assert clusters.contents() == [{b"a-": {FLOOR: 9}, b"b-": {FLOOR: 5}}] * 3


async def test_no_write_may_name_the_floor(farm):
    with pytest.raises(InputError, match="event 1: this member is reserved"):
        await farm.writer.write([Event(b"k", 1.0, b"m"), Event(b"k", 1.0, FLOOR)], True)


async def test_an_expired_tombstone_waits_for_a_replica_that_is_away(farm, clusters):
    await write(farm, b"k", [1])
    await set_policies(farm, Policy(b"k", max_age_s=60))
    for instance in clusters.instances[1:]:
        instance.client.delete("k+")
        instance.client.zadd("k-", {"m1": 1})
    clusters.instances[0].kill()
    await walk(farm, Pace(), Progress())
    assert clusters.instances[1].sets() == {b"k-": {b"m1": 1}}


async def test_an_export_needs_a_read_quorum_and_no_more(farm, clusters):
    await write(farm, b"k", [1])
    clusters.instances[0].kill()
    assert await exported(farm) == [(b"k", 1, b"m1", False)]
    clusters.instances[1].client.flushall()
    with pytest.raises(UnavailableError, match=r"no read quorum.*lost state"):
        await exported(farm)


async def test_a_walk_names_what_it_found(farm, clusters):
    await write(farm, b"large", range(4))
    await write(farm, b"small", [1])
    clusters.instances[2].client.delete("small+")
    summary = await walk(farm, Pace(), Progress())
    assert (summary.largest, summary.divergent_keys) == ({"large": 4, "small": 1}, ["small"])
    assert summary.behind == {clusters.instances[2].address: 1}
