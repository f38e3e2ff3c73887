import json
import shutil

import pytest

from roshi import Farm
from roshi.cluster import keyspace
from roshi.errors import InstanceError
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.support import rate
from roshi.walker.walk import walk
from tests.harness.instances import Clusters, valkey_binary
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.waiting import until


def fill(clusters, *options, keys=300, large=0):
    rows = [("insert", f"k{n}", 1.1 * m, f"m{m}") for n in range(keys) for m in range(3)]
    rows += [("delete", f"k{n}", 9, "m0") for n in range(0, keys, 2)]
    rows += [("delete", f"only-tombstones{n}", -1, "m") for n in range(20)]
    rows += [("insert", "large", n // 1000, f"m{n}") for n in range(large)]
    text = "\n".join(
        json.dumps(dict(zip(("op", "key", "score", "member"), row, strict=True))) for row in rows
    )
    run("import", "-", "--redis", clusters, *options, stdin=text.encode())
    return clusters.contents()


def once(clusters, *options, **more):
    done = run("walk", "--redis", clusters, "--once", "--json", "--rate", 0, *options, check=False, **more)
    return done.returncode, json.loads(done.stdout)


def writes(clusters):
    return [instance.calls("zadd") + instance.calls("zremrangebyrank") for instance in clusters.instances]


def test_two_wiped_instances_are_rebuilt_exactly(lab):
    clusters = lab.clusters(2, 1, 3)
    before = fill(clusters, large=9_000)
    clusters[0][1].restart()
    clusters[1][0].client.flushall()
    status = json.loads(run("status", "--redis", clusters, "--json").stdout)
    assert [i["emptied"] for c in status["clusters"] for i in c["instances"]] == [0, 1, 1, 0, 0, 0]
    code, summary = once(clusters)
    assert (code, summary["keys"], summary["divergent"], summary["repaired"]) == (0, 321, 321, 321)
    assert summary["refilled"] == [clusters[0][1].address, clusters[1][0].address]
    assert clusters.contents() == before
    written = writes(clusters)
    fetched = [instance.calls("zrange") for instance in clusters.instances]
    assert once(clusters)[1]["divergent"] == 0
    assert writes(clusters) == written
    assert [instance.calls("zrange") for instance in clusters.instances] == fetched
    status = json.loads(run("status", "--redis", clusters, "--json").stdout)
    assert status["last_walk"]
    assert not any(i["emptied"] for c in status["clusters"] for i in c["instances"])


def test_only_the_walk_that_refills_an_instance_names_it(lab):
    clusters = lab.clusters(1, 1)
    fill(clusters, keys=1)
    clusters[0][0].client.flushall()
    walks = (run("walk", "--redis", clusters, way, check=False) for way in ("--dry-run", "--once", "--once"))
    assert [f"refilled {clusters[0][0].address}" in done.stdout for done in walks] == [False, True, False]


@pytest.mark.parametrize("sizes", [(2,), (2, 1)], ids=["1 cluster", "2 clusters"])
def test_only_accept_loss_accepts_a_loss(lab, sizes):
    clusters = lab.clusters(*sizes)
    fill(clusters)
    wiped = [cluster[0] for cluster in clusters]
    for instance in wiped:
        instance.client.flushall()
    addresses = sorted(instance.address for instance in wiped)
    code, summary = once(clusters, env={"ROSHI_ACCEPT_LOSS": "1"})
    assert (code, summary["lost"], summary["refilled"]) == (1, addresses, [])
    assert clusters.contents()[-1] == clusters.contents()[0] != {}
    assert once(clusters, "--dry-run")[0] == 3
    assert "roshi walk --accept-loss" in run("status", "--redis", clusters, check=False).stdout
    assert "is gone" in run("walk", "--accept-loss", "--redis", clusters).stdout
    code, summary = once(clusters)
    assert (code, summary["lost"]) == (0, [])


@pytest.mark.parametrize("way", ["--once", "--dry-run", "--accept-loss"])
def test_a_walk_that_finds_no_farm_fails(lab, way):
    done = run("walk", "--redis", lab.clusters(1), way, check=False)
    assert (done.returncode, "hold no farm" in done.stderr) == (1, True)


@pytest.mark.skipif(not shutil.which("redis-server"), reason="needs a redis-server beside Valkey")
def test_redis_and_valkey_in_one_farm(lab):
    binaries = ("redis-server", valkey_binary(), "redis-server")
    clusters = Clusters([lab.instance(binary=binary)] for binary in binaries)
    before = fill(clusters, "--max-size", 500, large=600)
    clusters[1][0].client.flushall()
    assert once(clusters)[0] == 0
    assert clusters.contents() == before
    written = writes(clusters)
    assert once(clusters)[1]["divergent"] == 0
    assert writes(clusters) == written


def test_what_is_not_ours_is_left_alone(lab):
    clusters = lab.clusters(2, 1)
    fill(clusters, keys=10)
    a, b, c = clusters.instances
    stray = next(name for name in b.sets() if name.endswith(b"+"))
    a.client.zadd(stray, {"stray": 99})
    a.client.zadd("scores", {"m": 1})
    a.client.set("text+", "v")
    c.client.delete("k1+")
    c.client.set("k1+", "in the way")
    before = [instance.sets() for instance in clusters.instances]
    code, summary = once(clusters)
    assert (code, summary["strays"], summary["foreign"], summary["divergent"]) == (0, {a.address: 1}, 1, 0)
    assert [instance.sets() for instance in clusters.instances] == before
    assert (a.client.get("text+"), c.client.get("k1+")) == (b"v", b"in the way")


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_with_an_instance_down_it_repairs_what_it_can_and_fails(lab, fault):
    clusters = lab.clusters(1, 1, 1)
    before = fill(clusters)
    down, wiped, _ = clusters.instances
    wiped.client.flushall()
    getattr(down, fault)()
    code, summary = once(clusters)
    assert (code, list(summary["unreachable"]), summary["repaired"]) == (1, [down.address], 320)
    assert wiped.sets() == before[1]
    assert wiped.client.hexists("roshi:topology", "emptied")


def test_a_dry_run_and_a_list_of_keys(lab):
    clusters = lab.clusters(1, 1)
    fill(clusters, keys=10)
    assert once(clusters, "--dry-run")[0] == 0
    second = clusters[1][0]
    second.client.delete("k1+", "k3+")
    code, summary = once(clusters, "--dry-run")
    assert (code, summary["divergent"], summary["repaired"], second.client.exists("k1+", "k3+")) == (
        3,
        2,
        0,
        0,
    )
    code, summary = once(clusters, "--keys", "-", stdin=b"\xef\xbb\xbfk1\r\n\r\nk2\r\n")
    assert (code, summary["keys"], second.client.exists("k1+"), second.client.exists("k3+")) == (0, 2, 1, 0)


def test_runs_from_cron_do_not_pile_up(lab):
    clusters = lab.clusters(1, 1)
    fill(clusters)
    first = lab.program("walk", "--redis", clusters, "--once", "--rate", 1, "--log-interval", 0)
    until(lambda: "walk: 1 key," in first.log)
    refused = run("walk", "--redis", clusters, "--once", check=False)
    assert (refused.returncode, "another walk is under way" in refused.stderr) == (4, True)
    assert 0 < clusters[0][0].client.pttl("roshi:lease:walk") <= 5000
    assert first.stop() == 1
    assert once(clusters)[0] == 0


def test_the_daemon_idles_outlives_restarts_serves_metrics_and_stops(lab):
    clusters, port = lab.clusters(1, 1), free_port()
    arguments = ("walk", "--redis", clusters, "--metrics-address", f"127.0.0.1:{port}")
    daemon = lab.http_program(*arguments, port=port).wait_until_serving("/metrics")
    until(lambda: "cannot walk: these instances are empty" in daemon.log)
    assert [instance.client.dbsize() for instance in clusters.instances] == [0, 0]
    before = fill(clusters)
    clusters[0][0].restart()
    until(lambda: clusters.contents() == before)
    until(lambda: daemon.metrics()["roshiwalker_last_walk_timestamp_seconds"])
    assert daemon.metrics()["roshiwalker_walk_keys_count"] >= 320
    assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


async def test_a_failure_ends_the_scan_before_it_is_raised():
    """Left to the loop's shutdown, nested scans are closed twice at once, which prints a traceback."""

    async def source():
        while True:
            yield [b"k"]

    async def work(keys):
        raise InstanceError("a:1", "gone")

    with pytest.raises(InstanceError):
        await Pace().run(scan := source(), work)
    assert await anext(scan, None) is None


async def test_the_pace_holds_on_a_simulated_clock(monkeypatch):
    class Clock:
        now = 10.0**9

        def monotonic(self):
            return self.now

        async def sleep(self, seconds):
            self.now += seconds

    async def source():
        for _ in range(20):
            clock.now += 0.03  # scanning takes time too, which must not be added on top
            yield [b"k"] * 500

    async def work(keys):
        batches.append(len(keys))

    clock, batches = Clock(), []
    monkeypatch.setattr(rate, "time", clock)
    monkeypatch.setattr(rate, "asyncio", clock)
    await Pace(1000).run(source(), work)
    assert (sum(batches), max(batches)) == (10_000, 100)
    assert sum(batches) / (clock.now - 10.0**9) == pytest.approx(1000, rel=0.05)


async def test_large_members_move_in_bounded_pieces(lab, monkeypatch):
    clusters, sizes, pieces = lab.clusters(1, 1), [], keyspace.pieces

    async def measured(*arguments):
        found = await pieces(*arguments)
        sizes.append(sum(len(member) for piece in found for _, member in piece.entries))
        return found

    monkeypatch.setattr(keyspace, "pieces", measured)
    async with Farm.connect(str(clusters), init=True) as farm:
        clusters[0][0].client.zadd("k+", {b"%09d" % n * 1000: n for n in range(1000)})
        assert (await walk(farm._coordinator, Pace(), Progress())).written == 1000
        assert (await walk(farm._coordinator, Pace(), Progress())).divergent == 0
    assert max(sizes) < 2**20
    assert clusters[1][0].sets() == clusters[0][0].sets()
