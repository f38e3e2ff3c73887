"""The farms, cursors, positions, exports and backups of each release open whole."""

import base64
import contextlib
import json
import time

import pytest

from roshi import Client, ConfigError, Farm
from roshi.pool.topology.record import FORMAT
from tests.harness import original
from tests.harness.instances import Clusters, Instance, default_binary
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.waiting import until
from tests.released import snapshots
from tests.reshard.test_reshard import reshard_in_haste

COMMITS = ("eaefc5a", "d6b8562", "cebf1ca")
EARLIER_FORMATS = COMMITS[:2]
RECORDED = {commit: snapshots.recording(commit) for commit in COMMITS}
KEYS = RECORDED[COMMITS[0]]["keys"]
every_release = pytest.mark.parametrize("commit", COMMITS)


def restore(lab, commit, state="at rest"):
    """Returns the instances by name, and the events that the release read from them."""
    farm = RECORDED[commit]["farms"][state]
    names = [name for name, stored in farm["instances"].items() if stored["hash"]]
    instances = dict(zip(names, lab.clusters(len(names)).instances, strict=True))
    snapshots.load(farm["instances"], instances)
    return instances, farm["events"]


def stored_format(instance):
    return json.loads(instance.client.hget("roshi:topology", "record"))["format"]


def upgrade_if_needed(instances):
    seed = instances["b1"]
    if stored_format(seed) < FORMAT:
        run("upgrade", "--redis", seed.address, "--yes")
    assert {stored_format(instance) for instance in instances.values()} == {FORMAT}
    return seed.address


def feed(server, **query):
    answer = server.http.post("/v1/feed", json={"keys": KEYS, "limit": 100, **query}).json()
    assert "degraded" not in answer
    return [[event["key"], event["score"], event["member"]] for event in answer["events"]]


def read(lab, farm):
    return feed(lab.server(farm, "--no-init"))


@every_release
def test_a_farm_and_its_cursors_open_whole(lab, commit):
    recorded = RECORDED[commit]
    instances, events = restore(lab, commit)
    sets = [instance.sets() for instance in instances.values()]
    server = lab.server(upgrade_if_needed(instances), "--no-init")

    assert feed(server) == events
    assert [instance.sets() for instance in instances.values()] == sets
    for cursor in recorded["cursors"]:
        assert feed(server, **cursor["query"]) == cursor["events"] != []
    rows = original.read(server, [b"bo"], start=recorded["original cursor"]["start"])
    assert [[k.decode(), score, m.decode()] for k, score, m in rows] == recorded["original cursor"]["events"]
    status = server.http.get("/v1/status").json()
    assert (status["health"], status["max_size"], status["pinned"]) == ("ready", 100, ["hot"])
    assert status["last_walk"] and len(status["policies"]) == (recorded["format"] >= 2)
    with Client(server.url) as client, contextlib.closing(client.watch("bo")) as changes:
        assert next(changes).op == "ready"
        client.clear([("bo", 2)])
        assert next(changes)[:3] == ("clear", b"bo", 2)


@pytest.mark.parametrize("commit", EARLIER_FORMATS)
async def test_all_but_an_upgrade_refuse_an_earlier_format_and_store_nothing(lab, commit):
    instances, _ = restore(lab, commit)
    seed, before = instances["b1"].address, snapshots.take(instances)

    for command in (
        ("status",),
        ("init",),
        ("export",),
        ("walk", "--once"),
        ("reshard", "--compact", "--yes"),
    ):
        done = run(*command, "--redis", seed, check=False)
        assert done.returncode != 0 and "run `roshi upgrade`" in done.stderr
    assert "roshi upgrade" in run("serve", "--redis", seed, "--port", free_port(), check=False).stderr
    with pytest.raises(ConfigError, match="roshi upgrade"):
        await Farm.connect(seed).__aenter__()

    assert snapshots.take(instances) == before


@every_release
@pytest.mark.parametrize("state", ["at copy", "at finish", "from modulo"])
@pytest.mark.parametrize("then", ["resume", "abort"])
def test_an_unfinished_reshard_goes_either_way(lab, commit, state, then):
    instances, events = restore(lab, commit, state)
    seed = upgrade_if_needed(instances)
    server = lab.server(seed, "--no-init")
    assert feed(server) == events

    stays, leaves = ("a2", "a3") if then == "abort" else ("a3", "a2")
    reshard_in_haste(seed, None, *(["--abort"] if then == "abort" else []))

    assert instances[leaves].sets() == {}
    first, second = Clusters([[instances["a1"], instances[stays]], [instances["b1"]]]).contents()
    assert first == second
    assert feed(server) == events


@pytest.mark.parametrize("commit", EARLIER_FORMATS)
def test_an_earlier_farm_with_a_dead_instance_is_upgraded_and_then_mended(lab, commit):
    instances, events = restore(lab, commit)
    seed, target = instances["b1"].address, f"{instances['a1'].address};{instances['b1'].address}"
    instances["a2"].kill()

    assert instances["a2"].address in run("upgrade", "--redis", seed, "--yes", check=False).stderr
    assert stored_format(instances["b1"]) < FORMAT
    run("upgrade", "--redis", seed, "--yes", "--force")
    reshard_in_haste(seed, target, "--dead", "a2")

    assert read(lab, seed) == events


def test_an_earlier_farm_whose_instances_all_have_new_addresses_is_upgraded(lab):
    instances, events = restore(lab, COMMITS[0])
    copies = dict(zip(instances, lab.clusters(3).instances, strict=True))
    for name, stored in snapshots.take(instances).items():
        snapshots.load_one(stored, copies[name], {})
    farm = "{a1.address}?name=a1,{a2.address}?name=a2;{b1.address}?name=b1".format(**copies)
    refused = run("upgrade", "--redis", farm, "--yes", "--force", check=False)
    assert "is not the member a1" in refused.stderr and stored_format(instances["a1"]) == 1
    for instance in instances.values():
        instance.kill()

    run("upgrade", "--redis", farm, "--yes", "--force")
    reshard_in_haste(farm, farm, "--force")

    assert read(lab, farm) == events


@pytest.mark.parametrize("commit", EARLIER_FORMATS)
def test_dev_upgrades_its_own_data(lab, commit):
    farm, folder = RECORDED[commit]["farms"]["at rest"], lab.folder / "data"
    instances = {}
    for name in ("a1", "a2", "b1"):
        port = free_port()
        instances[name] = Instance(default_binary(), port, folder / str(port), "--appendonly", "yes")
        instances[name].start()
        lab.callback(instances[name].kill)
        instances[name].wait_until_ready()
    snapshots.load(farm["instances"], instances)
    for instance in instances.values():
        instance.process.terminate()
        instance.process.wait()
    (folder / "farm.txt").write_text("{a1.address},{a2.address};{b1.address}".format(**instances))

    options = ("--port", port := free_port(), "--workers", 1, "--redis-server", default_binary())
    server = lab.http_program("dev", "--data-dir", folder, *options, port=port).wait_until_serving("/readyz")

    assert feed(server) == farm["events"]
    until(lambda: "was upgraded" in server.log)
    assert server.stop() == 0


@every_release
def test_an_export_imports_whole(lab, commit):
    instances, _ = restore(lab, commit)
    new = lab.instance()

    run("import", "--redis", new.address, "-", stdin="\n".join(RECORDED[commit]["export"]).encode() + b"\n")

    assert new.sets() == instances["b1"].sets()


def recorded_backup(lab):
    (folder := lab.folder / "backup").mkdir()
    for name, content in RECORDED["cebf1ca"]["backup"].items():
        (folder / name).write_bytes(base64.b64decode(content))
    return folder


def test_a_backup_restores_whole(lab):
    instances, _ = restore(lab, "cebf1ca")
    new, folder = lab.instance(), recorded_backup(lab)

    run("restore", folder, "--redis", new.address)

    assert new.sets() == instances["b1"].sets()


needs_a_later_clock = pytest.mark.skipif(
    time.time() < RECORDED["cebf1ca"]["position"]["at"],
    reason="this clock is behind the recording's, so the journal would start anew",
)


@needs_a_later_clock
def test_a_backup_and_a_replication_go_on_with_no_new_copy(lab):
    instances, _ = restore(lab, "cebf1ca")
    farm, folder, target, new = instances["b1"].address, recorded_backup(lab), lab.instance(), lab.instance()
    snapshots.load(RECORDED["cebf1ca"]["replication's target"], {"t1": target})
    run("import", "-", "--redis", farm, stdin=b"key,score,member\ncy,5,later\n")

    for command in (("backup", folder, "--full-every", "36500d"), ("replicate", "--to", target.address)):
        assert "copying all keys" not in run(*command, "--redis", farm, "--once").stderr

    run("restore", folder, "--redis", new.address)
    assert new.sets() == target.sets() == instances["b1"].sets()


@needs_a_later_clock
def test_a_watch_resumes_from_its_position(lab):
    position = RECORDED["cebf1ca"]["position"]
    instances, _ = restore(lab, "cebf1ca")
    server = lab.server(instances["b1"].address, "--no-init")

    with (
        Client(server.url, text=True) as client,
        contextlib.closing(client.watch("cy", position=position["text"])) as changes,
    ):
        assert list(next(changes)[:4]) == ["insert", *position["next"]]
