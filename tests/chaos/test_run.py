"""Short fault runs: two that must pass, and some on a broken copy of the package that must not."""

from tests.chaos import watchers
from tests.chaos.checker import LOST_WRITE, MISPLACED, RETURNED_DELETE, STALE_READ
from tests.chaos.history import Groups, Removed
from tests.chaos.promise import MISSED_CHANGE, WRONG_SCREEN
from tests.chaos.run import run
from tests.chaos.schedule import FAULTS, Burial, Fault, Loss, Policies, Reshard, Restart, Schedule
from tests.harness.programs import broken_copy

SMALL = {"a1": 1, "b1": 1, "c1": 1}
#: Most keys move, and the same ones in every cluster, so a write to the old owners misses them all.
GROW_PAUSED = Reshard("grow", SMALL | {"a2": 3, "b2": 3, "c2": 3}, paused=0)


def test_a_short_run_of_every_fault_loses_nothing(lab):
    victims = ["a2", "b2", "c2", "a1", "b1", "c1"] * 2
    faults = [Fault(kind, victim) for kind, victim in zip(FAULTS, victims, strict=False)]
    shrink = Reshard("shrink", {"a2": 1, "b2": 1, "c1": 1}, fault=Fault("killed", "c1"))
    steps = [GROW_PAUSED, *faults, Loss("wipe", "b2"), Policies(), Burial(Fault("killed", "a1")), shrink]
    result = run(lab, Schedule(1, SMALL, steps, pace=60))
    assert result.troubles == []
    assert result.violations == []
    assert result.done.keys() == {*FAULTS, "grow", "paused", "wipe", "policies", "burial", "shrink"}
    assert {type(answer) for read in result.history.reads for answer in read.answers} >= {Groups, Removed}


def test_a_short_run_with_two_clusters_two_workers_and_a_walker_loses_nothing(lab):
    shape = {"a1": 1, "a2": 1, "b1": 1}
    steps = [
        Reshard("pin", shape, fault=Loss("rollback", "a2"), at="finish", mirrors=("a1", "a2")),
        Reshard("abort", shape | {"b2": 3}, at="switch"),
    ]
    settings = {"workers": 2, "walker": True, "read_strategy": "SendQuorumReadQuorum"}
    result = run(lab, Schedule(2, shape, steps, pace=100, **settings))
    assert result.troubles == []
    assert result.violations == []
    assert result.done.keys() >= {"pin", "rollback", "abort"}


def test_a_server_restarts_under_a_crowd_of_watchers_and_no_request_fails(lab):
    result = run(lab, Schedule(3, SMALL, [Restart()], pace=300))
    assert (result.troubles, result.violations, result.errors) == ([], [], [])
    assert result.done["restart"] == 1


def test_a_broken_tie_rule_is_caught(lab, tmp_path):
    env = broken_copy(tmp_path, "cluster/write.lua", " or (deleting and score == tonumber(rival))", "")
    result = run(lab, Schedule(1, SMALL, [], pace=1_000), env)
    assert result.troubles == []

    writes = result.history.writes
    inserts, deletes = ({e for w in writes if w.deleted is d for e in w.events} for d in (False, True))
    tied = {(key, member) for key, _, member in inserts & deletes}
    counts = {(key, None) for key, _ in tied}
    assert {(v.key, v.member) for v in result.violations if v.kind != STALE_READ} <= tied | counts
    returned = [violation for violation in result.violations if violation.kind == RETURNED_DELETE]
    assert any(violation.read for violation in returned)
    assert any(not violation.read for violation in returned)


def test_a_cache_that_keeps_what_changed_is_caught(lab, tmp_path):
    env = broken_copy(tmp_path, "farm/cache/barrier.py", "self._drop(keys_in(news))", "pass")
    result = run(lab, Schedule(1, SMALL, [], pace=600), env)
    assert STALE_READ in {violation.kind for violation in result.violations}


def test_an_id_that_runs_ahead_is_caught(lab, tmp_path, monkeypatch):
    monkeypatch.setattr(watchers, "CATCH_UP_S", 0)
    env = broken_copy(
        tmp_path,
        "farm/changes/backlog.py",
        "hand_out(entries, self._positions())",
        "hand_out([], self._positions())",
    )
    result = run(lab, Schedule(1, SMALL, [], pace=1_000), env)
    assert {violation.kind for violation in result.violations} == {MISSED_CHANGE, WRONG_SCREEN}


def test_a_broken_fence_is_caught(lab, tmp_path, monkeypatch):
    monkeypatch.setattr(watchers, "CATCH_UP_S", 0)
    env = broken_copy(
        tmp_path, "pool/fence/fence.lua", "tonumber(epoch) > tonumber(callers_epoch or 0)", "false"
    )
    result = run(lab, Schedule(1, SMALL, [GROW_PAUSED], pace=200), env)
    assert result.troubles == []

    def keys(kind):
        return {violation.key for violation in result.violations if violation.kind == kind}

    ((_, pause),) = result.history.pauses
    waited = [write for write in result.history.writes if write.server == 0 and write.span.overlaps(pause)]
    left_on_old_owners = keys(LOST_WRITE) & keys(MISPLACED)
    assert left_on_old_owners & {event.key for write in waited for event in write.events}
    assert keys(STALE_READ)
    assert all(v.read.span.end > pause.start for v in result.violations if v.read)
