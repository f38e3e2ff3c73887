"""Reshards under traffic: no failed request, no wrong read, no lost write.

Most farms here have one cluster, so that no other replica can hide a loss.
"""

import json
import signal
import sys
from pathlib import Path

import pytest

from tests.harness.instances import Clusters
from tests.harness.programs import run
from tests.harness.traffic import Traffic, fetch, send
from tests.harness.waiting import until

DYING_MOVER = Path(__file__).with_name("dying_mover.py")
HASTY_MOVER = Path(__file__).with_name("hasty_mover.py")


def command(current, target, *more):
    return ("reshard", "--redis", current, *(("--to", target) if target else ()), "--yes", "--json", *more)


def reshard(current, target, *more):
    return json.loads(run(*command(current, target, *more)).stdout)


def reshard_in_haste(current, target, *more):
    """For a reshard under traffic, from which every server learns of the change at once."""
    return json.loads(run(HASTY_MOVER, *command(current, target, *more), program=sys.executable).stdout)


def topology(instance):
    return json.loads(instance.client.hget("roshi:topology", "record") or "{}")


def step(instance):
    return (topology(instance).get("change") or {}).get("step")


def assert_holds(clusters, traffic, server, *, gone=()):
    """Every cluster holds the model, each set once, and the server can read it all without the rest."""
    expected = [traffic.model.sets()] * len(clusters)
    until(lambda: clusters.contents() == expected, 5)
    for instance in gone:
        assert instance.sets() == {}
        instance.kill()
    assert fetch(server.http, traffic.keys, 10**6) == traffic.model.timeline(set(traffic.keys))


def kill_mover(lab, at, instances, arguments, everyone):
    mover = lab.program(DYING_MOVER, at, instances, *arguments, program=sys.executable)
    assert mover.process.wait(60) == -signal.SIGKILL, mover.log
    for instance in everyone:
        instance.client.delete("roshi:lease:reshard")  # as if it had expired; one test waits for that


@pytest.mark.parametrize("sharding", ["slicing", "ring", "partitions"])
def test_add_remove_and_reweight_at_once(lab, sharding):
    a, b, c, d = lab.clusters(4).instances
    before = Clusters([[a, b]])
    server = lab.server(before, "--sharding", sharding)
    with Traffic(server) as traffic:
        result = reshard_in_haste(before, f"{c.address},{b.address}?weight=2,{d.address}")
    assert_holds(Clusters([[b, c, d]]), traffic, server, gone=[a])
    (plan,) = result["plan"]["clusters"]
    assert 0 < result["keys_moved"] < len(traffic.keys)
    assert sharding == "ring" or plan["moved"] == pytest.approx(plan["minimum"]) == 0.5
    assert reshard(before, f"{b.address}?weight=2,{c.address},{d.address}") == {"state": "nothing to change"}


def test_every_cluster_at_once_beside_a_walker(lab):
    after = lab.clusters(2, 3, 2)
    before = Clusters(cluster[:-1] for cluster in after)
    server = lab.server(before, workers=2)
    walker = lab.program("walk", "--redis", before, "--metrics-address", "127.0.0.1:0")
    with Traffic(server) as traffic:
        reshard(before, after)
    assert_holds(after, traffic, server)
    assert server.metrics()["roshiserver_select_partial_error_count"] == 0
    until(lambda: "epoch 6: no reshard" in walker.log)
    assert walker.stop() == 0


def test_the_retired_instances_are_switched_off_at_once_under_idle_servers(lab):
    old, new, event = lab.clusters(1), lab.clusters(1), (b"key", 1, b"member")
    servers = [lab.server(old) for _ in range(3)]
    send(servers[0].http, [event])

    reshard(old, new)
    old[0][0].kill()

    assert [fetch(server.http, [b"key"]) for server in servers] == [[event]] * 3


def test_a_new_address_moves_nothing(lab):
    clusters = lab.clusters(2)
    a, b = clusters.instances
    old = lab.proxy(a)
    before = f"{old.address}?name=a,{b.address}"
    server = lab.server(before)
    with Traffic(server) as traffic:
        result = reshard(before, f"{a.address}?name=a,{b.address}")
        old.stop()
    assert (result["keys_moved"], result["plan"]["clusters"][0]["moved"]) == (0, 0)
    assert_holds(clusters, traffic, server)


@pytest.mark.parametrize("fate", ["replaced", "replaced under its name", "removed"])
def test_a_dead_instance(lab, fate):
    clusters, spare = lab.clusters(2, 1, 1), lab.instance()
    dead = clusters[0][0]
    before = str(clusters).replace(dead.address, f"{dead.address}?name=x")
    server = lab.server(before)
    clusters[0][:1] = [] if fate == "removed" else [spare]
    target = str(clusters).replace(spare.address, spare.address + "?name=x" * ("name" in fate))
    with Traffic(server) as traffic:
        dead.kill()
        refused = run(*command(before, target), check=False)
        assert refused.returncode != 0
        assert "--dead" in refused.stderr
        misspelt = run(*command(before, target, "--dead", "y"), check=False)
        assert "error: --dead 'y' is not in the farm. Its instances: x, " in misspelt.stderr
        reshard_in_haste(before, target, "--dead", "x")
    assert_holds(clusters, traffic, server)


def test_clusters_come_and_go(lab):
    clusters = lab.clusters(1, 2, 1)
    server = lab.server(Clusters(clusters[:1]))
    with Traffic(server) as traffic:
        reshard_in_haste(Clusters(clusters[:1]), clusters)
    assert_holds(clusters, traffic, server)
    with traffic:
        reshard_in_haste(clusters, Clusters(clusters[1:]))
    assert_holds(Clusters(clusters[1:]), traffic, server, gone=clusters[0])


def test_a_new_cluster_takes_writes_but_has_no_vote_until_filled(lab):
    clusters = lab.clusters(1, 1)
    old, new = clusters.instances
    server = lab.server(old.address)
    traffic = Traffic(server)
    kill_mover(lab, "copy", 2, command(old.address, clusters), clusters.instances)
    send(server.http, [(b"fresh", 1, b"m")])
    until(lambda: b"fresh+" in new.sets())
    assert fetch(server.http, traffic.keys, 10**6) == traffic.model.timeline(set(traffic.keys))
    assert new.calls("zrevrange") == 0
    new.kill()
    send(server.http, [(b"fresh", 2, b"m")])


def test_a_dead_instance_that_a_substitute_has_replaced_under_way_may_still_be_named(lab):
    a, dead, substitute = lab.clusters(3).instances
    server = lab.server(a.address)
    traffic = Traffic(server)
    kill_mover(lab, "copy", 2, command(a.address, f"{a.address},{dead.address}?name=x"), [a, dead])
    dead.kill()
    replanned = (a.address, f"{a.address},{substitute.address}?name=x", "--dead", dead.address)
    kill_mover(lab, "finish", 2, command(*replanned), [a, substitute])
    reshard(*replanned)
    assert_holds(Clusters([[a, substitute]]), traffic, server)


def test_a_dead_cluster_is_removed(lab):
    clusters = lab.clusters(1, 1, 1)
    server, after = lab.server(clusters), Clusters(clusters[:2])
    with Traffic(server) as traffic:
        clusters[2][0].kill()
        reshard(clusters, after, "--dead", clusters[2][0].address)
    assert_holds(after, traffic, server)


def test_modulo_becomes_slices(lab):
    after = lab.clusters(4)
    before = Clusters([after[0][:3]])
    modulo = ("--sharding", "modulo", "--hash", "fnv")
    server = lab.server(before, *modulo)
    with Traffic(server) as traffic:
        after[0][0].client.zscore("as the original does", "m")
        refused = run(*command(before, after, *modulo, "--max-size", 10_000), check=False)
        assert "the original Roshi still seems to use" in refused.stderr
        after[0][0].client.connection_pool.disconnect()
        reshard(before, after, *modulo, "--max-size", 10_000)
    assert topology(after[0][0])["layout"]["sharding"] == "slicing"
    assert_holds(after, traffic, server)


def test_a_hot_key_is_pinned_mirrored_repaired_and_unpinned(lab):
    clusters = lab.clusters(4)
    a, b, c, d = clusters.instances
    server = lab.server(a.address)
    traffic = Traffic(server, hot=[b"hot=1"])
    mirrors = f"{b.address}?weight=0&name=b,{c.address}?weight=0&name=c"
    with traffic:
        reshard(a.address, f"{a.address},{mirrors}", "--pin", "hot=1=b,c")
        reshard(a.address, f"{a.address},{mirrors},{d.address}")
    hot = {name: members for name, members in traffic.model.sets().items() if name.startswith(b"hot")}
    assert b.sets() == c.sets() == hot
    assert not hot.keys() & (a.sets() | d.sets()).keys()
    assert min(b.calls("zrevrange"), c.calls("zrevrange")) > 0
    b.client.delete(*hot)
    run("walk", "--redis", a.address, "--once")
    assert b.sets() == hot
    target = Clusters([[a, d]])
    assert "--unpin" in run(*command(a.address, target), check=False).stderr
    with traffic:
        reshard(a.address, target, "--unpin", "hot=1")
    assert_holds(target, traffic, server, gone=[b, c])


def test_compacting_and_changing_the_method(lab):
    clusters = lab.clusters(3)
    server = lab.server(clusters, "--sharding", "ring")
    with Traffic(server) as traffic:
        sliced = reshard(clusters, None, "--sharding", "slicing")["plan"]["clusters"][0]
        compacted = reshard(clusters, None, "--compact")["plan"]["clusters"][0]
    assert sliced["slices_after"] > 100 > compacted["slices_after"]
    assert compacted["moved"] > compacted["minimum"] == 0
    assert_holds(clusters, traffic, server)


def test_a_lower_max_size_drops_old_events_and_binds_the_servers(lab):
    clusters = lab.clusters(2)
    server = lab.server(clusters)
    send(server.http, [(b"big", n, b"%d" % n) for n in range(3000)])
    with Traffic(server) as traffic:
        assert "DROPPED" in reshard(clusters, None, "--max-size", 1000)["plan"]["notes"][0]
    assert len(fetch(server.http, [b"big"], 5000)) == 1000
    send(server.http, [(b"big", 5000, b"new")])
    assert fetch(server.http, [b"big"], 5000)[-1] == (b"big", 2001, b"2001")
    for instance in clusters.instances:
        instance.client.delete("big+", "big-")
    assert_holds(clusters, traffic, server)


@pytest.mark.parametrize("then", ["resume", "abort"])
@pytest.mark.parametrize("at", ["prepare", "copy", "switch", "finish"])
def test_the_mover_is_killed(lab, at, then):
    everyone = lab.clusters(3).instances
    before, after = Clusters([everyone[:2]]), Clusters([everyone[1:]])
    server = lab.server(before)
    with Traffic(server) as traffic:
        kill_mover(lab, at, 1 if then == "resume" else 3, command(before, after), everyone)
        assert step(everyone[0]) == at
        reshard_in_haste(before, after, *["--abort"] * (then == "abort"))
    assert step(everyone[1]) is None
    assert_holds(
        after if then == "resume" else before, traffic, server, gone=[everyone[0 if then == "resume" else 2]]
    )


def test_an_abort_is_killed_and_run_again(lab):
    after = lab.clusters(2)
    before = Clusters([after[0][:1]])
    server = lab.server(before)
    with Traffic(server) as traffic:
        kill_mover(lab, "finish", 2, command(before, after), after.instances)
        kill_mover(lab, "switch", 2, command(before, None, "--abort"), after.instances)
        assert reshard_in_haste(before, None)["state"] == "aborted"
    assert_holds(before, traffic, server, gone=after[0][1:])


def test_a_second_operator_is_refused_until_the_first_has_crashed(lab):
    a, b, c = lab.clusters(3).instances
    server, after = lab.server(a.address), Clusters([[a, b]])
    traffic = Traffic(server)
    first = lab.program(*command(a.address, after, "--rate", 1))
    until(lambda: step(a) == "copy")
    for arguments in ((after,), (Clusters([[a, c]]),), (None, "--abort")):
        refused = run(*command(a.address, *arguments), check=False)
        assert (refused.returncode, "under way" in refused.stderr) == (4, True)
    first.kill()
    reshard(a.address, after)
    assert_holds(after, traffic, server)


@pytest.mark.parametrize("first_use", ["write", "read"])
@pytest.mark.parametrize("old_owner", ["stays", "is switched off"])
def test_a_server_is_paused_through_the_whole_reshard(lab, first_use, old_owner):
    a, b, c = lab.clusters(3).instances
    before, after = Clusters([[a, b]]), Clusters([[a, b, c] if old_owner == "stays" else [b, c]])
    server, paused = lab.server(before), lab.server(before)
    with Traffic(server) as traffic:
        fetch(paused.http, traffic.keys)
        paused.signal_all(signal.SIGSTOP)
        reshard(before, after)
    if old_owner != "stays":
        a.kill()
    with paused.pausing_until_sent():
        if first_use == "write":
            traffic.write(paused, [(key, 10**6, b"late") for key in traffic.keys])
        else:
            assert fetch(paused.http, traffic.keys, 10**6) == traffic.model.timeline(set(traffic.keys))
    assert_holds(after, traffic, paused)


@pytest.mark.parametrize("how", ["restart", "flush"])
def test_the_new_instance_loses_everything_in_mid_copy(lab, how):
    after = lab.clusters(2)
    old, new = after.instances
    server = lab.server(old.address)
    send(server.http, [(b"cold%d" % n, 1, b"m") for n in range(200)])
    with Traffic(server, keys=40) as traffic:
        mover = lab.program(*command(old.address, after, "--rate", 150))
        until(lambda: len(new.client.keys("cold*")) > 20)
        mover.signal_all(signal.SIGSTOP)
        assert step(old) == "copy"
        new.restart() if how == "restart" else new.client.flushall()
        mover.signal_all(signal.SIGCONT)
        assert mover.process.wait(60) == 0, mover.log
    assert sum(instance.client.delete(*instance.client.keys("cold*")) for instance in after.instances) == 200
    assert_holds(after, traffic, server)


def test_grow_delete_and_shrink_back_brings_nothing_back(lab):
    grown = lab.clusters(2)
    a, b = grown.instances
    server = lab.server(a.address)
    with Traffic(server) as traffic:
        reshard_in_haste(a.address, grown)
    traffic.write(server, [(key, 7, b"old1") for key in traffic.keys], deleted=True)
    for name in b.sets():  # what a crashed clean-up could have left, with a tombstone long since trimmed
        a.client.zadd(name[:-1] + b"+", {"leftover": 1})
    with traffic:
        reshard_in_haste(grown, a.address)
    assert_holds(Clusters([[a]]), traffic, server, gone=[b])


def test_a_key_of_10000_members_moves_while_it_is_written(lab):
    a, b = lab.clusters(2).instances
    server = lab.server(a.address, "--max-size", 50_000)
    traffic = Traffic(server, keys=20, hot=[b"big"])
    traffic.write(server, [(b"big", n % 100 - 100, b"%d" % n) for n in range(10_000)])
    with traffic:
        reshard_in_haste(a.address, b.address)
    assert_holds(Clusters([[b]]), traffic, server, gone=[a])


@pytest.mark.parametrize(("at", "then"), [("copy", "abort"), ("switch", "abort"), ("finish", "resume")])
def test_the_last_copy_is_not_deleted_when_its_keeper_was_wiped(lab, at, then):
    old, new = everyone = lab.clusters(2).instances
    server = lab.server(old.address)
    traffic = Traffic(server)
    kill_mover(lab, "finish" if at == "finish" else "switch", 2, command(old.address, new.address), everyone)
    if at == "copy":
        kill_mover(lab, "copy", 2, command(old.address, None, "--abort"), everyone)
    keeper, other = (old, new) if then == "abort" else (new, old)
    keeper.restart()
    # At `finish`, the old copy may lack the latest writes, although here there were none.
    reshard(other.address, new.address, "--abort" if then == "abort" else "--accept-loss")
    assert_holds(Clusters([[keeper]]), traffic, server, gone=[other])


def test_a_new_instance_dies_for_good_at_the_last_step(lab):
    after = lab.clusters(2, 1, 1)
    before, dead = Clusters(cluster[:1] for cluster in after), after[0][1]
    server = lab.server(before)
    with Traffic(server) as traffic:
        kill_mover(lab, "finish", 4, command(before, after), after.instances)
        dead.kill()
        assert (
            "go back with --abort" in run(*command(before, after, "--dead", dead.address), check=False).stderr
        )
        reshard_in_haste(before, None, "--abort", "--dead", dead.address)
    assert_holds(before, traffic, server)


def test_a_full_instance_is_relieved(lab):
    after = lab.clusters(2, 1, 1)
    before, full = Clusters(cluster[:1] for cluster in after), after[0][0]
    server = lab.server(before)
    traffic = Traffic(server)
    full.client.config_set("maxmemory", 1)
    with traffic:
        reshard(before, after)
    full.client.config_set("maxmemory", 0)
    assert_holds(after, traffic, server)


def test_a_removed_cluster_refills_a_wiped_survivor_before_it_goes(lab):
    clusters = lab.clusters(1, 1)
    stays, leaves = clusters.instances
    server = lab.server(clusters)
    traffic = Traffic(server)
    kill_mover(lab, "finish", 2, command(clusters, stays.address), clusters.instances)
    stays.restart()
    reshard(clusters, stays.address, "--accept-loss")
    assert_holds(Clusters([[stays]]), traffic, server, gone=[leaves])
