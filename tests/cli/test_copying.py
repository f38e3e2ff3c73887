"""`roshi replicate`, `roshi backup` and `roshi restore`, as their users call them."""

import json
import re
import signal

import httpx
import pytest

from tests.harness.programs import run
from tests.harness.waiting import until


def load(farm, *rows):
    run("import", "-", "--redis", farm, stdin="\n".join(["op,key,score,member", *rows]).encode())


def held(farm):
    header, *lines = run("export", "--redis", farm).stdout.splitlines()
    return header, sorted(lines)


def metric_of(program, name):
    url = until(lambda: re.search(r"serving (\S+)", program.log))[1]
    return float(re.search(rf"(?m)^{name} (.*)", httpx.get(url, trust_env=False).text)[1])


@pytest.fixture
def farm(lab):
    farm = lab.clusters(1)
    run("init", "--redis", farm, "--max-size", 77)
    run("policy", "set", "in:", "--max-size", 5, "--yes", "--redis", farm)
    load(farm, "insert,in:ana,1,a", "insert,in:ana,2,b", "delete,in:ana,3,c", "insert,bo,1,a")
    return farm


def test_replicate_once_moves_a_farm_with_its_limits(lab, farm):
    target = lab.clusters(2, 1)
    assert "founded a new farm" in run("replicate", "--redis", farm, "--to", target, "--once").stderr
    assert held(target) == held(farm)
    refused = run("replicate", "--redis", target, "--to", target[1][0].address, check=False)
    assert (refused.returncode, "its own target" in refused.stderr) == (2, True)


def test_one_replication_runs_for_each_pair_and_prefix_and_outlives_its_target(lab, farm):
    target = lab.clusters(1)
    command = ("replicate", "--redis", farm, "--to", target)
    running = lab.program(*command, "--metrics-address", "127.0.0.1:0")
    until(lambda: "caught up" in running.log)
    assert metric_of(running, "roshireplicator_lag_seconds") < 10
    second = run(*command, "--once", check=False)
    assert (second.returncode, "another replication is under way" in second.stderr) == (4, True)
    run(*command, "--once", "--prefix", "in:")
    running.signal_all(signal.SIGSTOP)
    target[0][0].client.flushall()
    run("init", "--redis", target)
    running.signal_all(signal.SIGCONT)
    until(lambda: target.contents() == farm.contents())
    assert "max sizes or policies differ" in running.log
    assert running.stop() == 0


def test_a_wrong_clear_is_undone_under_other_names(lab, farm):
    backups = lab.folder / "new" / "backups"
    run("backup", backups, "--redis", farm, "--once")
    before = run("restore", backups, "--list").stdout.split()[-1]
    load(farm, "clear,in:ana,10,")
    run("backup", backups, "--redis", farm, "--once")
    command = ("restore", backups, "--redis", farm, "--key", "in:ana", "--as-of", before)
    under = run(*command)
    assert before in under.stdout
    assert "a floor kept out 2 events" in under.stderr
    assert json.loads(run(*command, "--add-prefix", "old:", "--json").stdout)["restored"] == 3
    assert {name for name in farm.contents()[0] if name.startswith(b"old:")} == {
        b"old:in:ana+",
        b"old:in:ana-",
    }
    nothing = run("restore", backups, "--redis", farm, "--prefix", "x", check=False)
    assert (nothing.returncode, "holds none of the keys" in nothing.stderr) == (1, True)


def test_a_wrong_clear_is_undone_in_place_and_later_backups_have_no_floor(lab, farm):
    backups, expected, new = lab.folder / "backups", held(farm), lab.clusters(1)
    run("backup", backups, "--redis", farm, "--once")
    before = run("restore", backups, "--list").stdout.split()[-1]
    load(farm, "clear,in:ana,10,")
    run("backup", backups, "--redis", farm, "--once")
    run("unclear", "in:ana", "--redis", farm, "--yes")
    run("restore", backups, "--redis", farm, "--key", "in:ana", "--as-of", before)
    run("backup", backups, "--redis", farm, "--once")
    run("restore", backups, "--redis", new)
    assert held(farm) == held(new) == expected


def test_a_restore_refuses_tighter_limits_of_the_names_that_it_writes(lab, farm):
    run("policy", "set", "big:", "--max-size", 99, "--yes", "--redis", farm)
    run("backup", backups := lab.folder / "backups", "--redis", farm, "--once")

    def losses(*options):
        before = farm.contents()
        done = run("restore", backups, "--redis", farm, *options, check=False)
        found = re.findall(r"under '(.*?)' would lose all but their newest (\d+)", done.stderr)
        assert (done.returncode, farm.contents()) == (2, before) if found else done.returncode == 0
        return found

    assert losses() == losses("--key", "bo", "--add-prefix", "old:") == []
    assert losses("--key", "big:ana", "--add-prefix", "old:") == [("old:big:ana", "77")]
    assert losses("--add-prefix", "i") == [("ibig:", "77"), ("in:", "5")]
    assert losses("--prefix", "b", "--add-prefix", "i") == [("ibig:", "77")]
    assert (
        "restored 4 events"
        in run("restore", backups, "--redis", farm, "--add-prefix", "i", "--accept-loss").stdout
    )


def test_a_killed_backup_restores_into_a_new_farm_with_the_policies(lab, farm):
    backups, new = lab.folder / "backups", lab.clusters(1, 1)
    running = lab.program("backup", backups, "--redis", farm, "--metrics-address", "127.0.0.1:0")
    until(lambda: "caught up" in running.log)
    assert metric_of(running, "roshibackup_lag_seconds") < 10
    assert run("backup", backups, "--redis", farm, check=False).returncode == 4
    running.kill()
    for options, error in (
        (("--as-of", "2020-01-01T00:00Z"), "is outside what can be restored"),
        (("--as-of", "2020-01-01T00:00"), "a time with its zone"),
        (("--key", "a", "--prefix", "b"), "cannot be combined"),
    ):
        assert error in run("restore", backups, "--redis", new, *options, check=False).stderr
    assert "holds no checkpoint" in run("restore", lab.folder, "--redis", new, check=False).stderr
    assert not new[0][0].client.keys()
    run("restore", backups, "--redis", new)
    assert held(new) == held(farm)
    assert "the backup of another farm" in run("backup", backups, "--redis", new, check=False).stderr
    assert run("import", next(backups.glob("*full*")), "--dry-run").stdout.count('"op"') == 4


def test_both_need_the_journal(lab, farm):
    run("journal", "set", "--off", "--yes", "--redis", farm)
    for command in (("backup", lab.folder), ("replicate", "--to", lab.clusters(1))):
        assert "roshi journal set" in run(*command, "--redis", farm, check=False).stderr


def test_a_second_prefix_is_refused_and_does_not_replace_the_first(lab, farm):
    target = lab.clusters(1)
    replicate, restore = ("replicate", "--redis", farm, "--once", "--to"), ("restore", lab.folder, "--redis")
    for command in (replicate, restore, ("export", "--redis"), ("keys", "--redis")):
        refused = run(*command, target, "--prefix", "in:", "--prefix", "bo", check=False)
        assert (refused.returncode, "only once" in refused.stderr) == (2, True)
    assert not target[0][0].client.keys()


def test_a_floor_that_was_restored_too_is_named_with_its_cure(lab, farm):
    backups = lab.folder / "backups"
    run("backup", backups, "--redis", farm, "--once")
    before = run("restore", backups, "--list").stdout.split()[-1]
    load(farm, "clear,in:ana,10,")
    run("backup", backups, "--redis", farm, "--once")
    command = ("restore", backups, "--redis", farm, "--key", "in:ana", "--add-prefix", "old:")
    run(*command)
    assert "roshi unclear" in run(*command, "--as-of", before).stderr


@pytest.mark.parametrize("option", ["--as-of", "--key", "--prefix", "--add-prefix"])
def test_list_refuses_the_options_that_it_would_ignore(tmp_path, option):
    refused = run("restore", tmp_path, "--list", option, "1", check=False)
    assert (refused.returncode, "--list shows the whole backup" in refused.stderr) == (2, True)


def test_a_backup_needs_the_name_of_a_directory(lab, farm):
    (file := lab.folder / "backup.gz").touch()
    for name, error in (("", "DIR is empty"), (file, "needs a directory")):
        refused = run("backup", name, "--redis", farm, "--once", check=False)
        assert (refused.returncode, error in refused.stderr) == (2, True)


def test_a_target_of_one_cluster_gets_advice_about_its_own_option(lab, farm):
    assert "put --to in quotes" in run("replicate", "--redis", farm, "--once", "--to", lab.clusters(1)).stderr


def test_nobody_is_told_to_flush_a_member_that_goes_by_another_name(farm):
    alias = str(farm).replace("127.0.0.1", "localhost")
    refused = run("replicate", "--redis", farm, "--once", "--to", alias, check=False)
    assert refused.returncode == 2
    assert farm.instances[0].address in refused.stderr and "FLUSHDB" not in refused.stderr


def test_a_restore_refuses_another_live_farm_but_can_be_repeated_in_a_new_one(lab, farm):
    load(farm, "clear,cy,10,")
    run("backup", backups := lab.folder / "backups", "--redis", farm, "--once")
    new, live = lab.clusters(1), lab.clusters(2, 1)
    for part in (("--prefix", "in:"), (), ()):
        run("restore", backups, "--redis", new, *part)
    assert held(new) == held(farm)

    load(live, "insert,cy,1,precious")
    for _ in range(2):
        before = live.contents()
        refused = run("restore", backups, "--redis", live, check=False)
        assert (refused.returncode, "--force" in refused.stderr, live.contents()) == (2, True, before)
        run("restore", backups, "--redis", live, "--force")
    assert live.contents() == farm.contents() * 2


def test_a_tighter_max_size_is_refused_before_a_farm_is_founded(lab, farm):
    run("backup", backups := lab.folder / "backups", "--redis", farm, "--once")
    for command in (("restore", backups, "--redis"), ("replicate", "--redis", farm, "--once", "--to")):
        target = lab.clusters(1)
        refused = run(*command, target, "--max-size", 1, check=False)
        assert (refused.returncode, "--accept-loss" in refused.stderr) == (2, True)
        assert not target[0][0].client.keys()
        run(*command, target, "--max-size", 1, "--accept-loss")
        assert target.contents() == farm.contents()


def test_a_replication_refuses_tighter_limits_and_stops_when_they_come(lab, farm):
    run("init", "--redis", target := lab.clusters(1), "--max-size", 76)
    command = ("replicate", "--redis", farm, "--to", target)
    refused = run(*command, check=False)
    assert (refused.returncode, "--accept-loss" in refused.stderr, target.contents()) == (2, True, [{}])

    running = lab.program(*command, "--prefix", "in:", "--metrics-address", "127.0.0.1:0")
    until(lambda: "caught up" in running.log)
    assert metric_of(running, "roshireplicator_stopped") == 0
    run("policy", "set", "in:", "--max-size", 4, "--yes", "--redis", target)
    until(lambda: metric_of(running, "roshireplicator_stopped") == 1)
    assert "would lose all but their newest 4 events" in running.log


def test_a_restore_across_a_loss_stops_and_names_the_moment_before_it(lab, farm):
    backups, expected, new = lab.folder / "backups", held(farm), lab.clusters(1)
    running = lab.program("backup", backups, "--redis", farm)
    until(lambda: "caught up" in running.log)
    (client := farm[0][0].client).flushall()
    until(lambda: client.hget("roshi:topology", "emptied"))
    run("walk", "--once", "--accept-loss", "--redis", farm)
    load(farm, "insert,later,1,a")
    until(lambda: running.log.count("caught up") == 2)
    assert running.stop() == 0
    run("backup", backups, "--redis", farm, "--once")

    refused = run("restore", backups, "--redis", new, check=False)
    moment = re.search(r"lost data after (\S+Z)", refused.stderr)[1]
    assert (refused.returncode != 0, new[0][0].client.keys(), moment in running.log) == (True, [], True)
    assert json.loads(run("restore", backups, "--list", "--json").stdout)["losses"] == [moment]
    run("restore", backups, "--redis", new, "--as-of", moment)
    assert held(new) == expected
    run("restore", backups, "--redis", new, "--accept-loss")
    assert new.contents()[0][b"later+"] == {b"a": 1}
