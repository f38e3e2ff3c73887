"""Short fault runs: one that must pass, and two on a broken copy of the package that must not."""

import shutil
from pathlib import Path

import roshi
from tests.chaos.checker import LOST_WRITE, MISPLACED, RETURNED_DELETE, STALE_READ
from tests.chaos.run import run
from tests.chaos.schedule import FAULTS, Fault, Reshard, Schedule, Wipe

SMALL = {"a1": 1, "b1": 1, "c1": 1}
#: Most keys move, and the same ones in every cluster, so a write to the old owners misses them all.
GROW_PAUSED = Reshard("grow", SMALL | {"a2": 3, "b2": 3, "c2": 3}, paused=0)


def broken_copy(folder, file, rule, replacement):
    """The environment in which our commands run a copy of the package with one edit."""
    copy = shutil.copytree(Path(roshi.__file__).parent, folder / "broken" / "roshi")
    source = (copy / file).read_text()
    assert source.count(rule) == 1, f"{file} no longer has the rule that this test breaks"
    (copy / file).write_text(source.replace(rule, replacement))
    return {"PYTHONPATH": str(copy.parent)}


def test_a_short_run_of_every_fault_loses_nothing(lab):
    victims = ["a2", "b2", "c2", "a1", "b1", "c1"] * 2
    faults = [Fault(kind, victim) for kind, victim in zip(FAULTS, victims, strict=False)]
    shrink = Reshard("shrink", {"a2": 1, "b2": 1, "c1": 1}, fault=Fault("killed", "c1"))
    result = run(lab, Schedule(1, SMALL, [GROW_PAUSED, *faults, Wipe("b2"), shrink], pace=60))
    assert result.troubles == []
    assert result.violations == []
    assert result.done.keys() == {*FAULTS, "grow", "paused", "wipe", "shrink"}


def test_a_broken_tie_rule_is_caught(lab, tmp_path):
    env = broken_copy(tmp_path, "cluster/write.lua", " or (deleting and score == rivals_score)", "")
    result = run(lab, Schedule(1, SMALL, [], pace=1_000), env)
    assert result.troubles == []

    writes = result.history.writes
    inserts, deletes = ({e for w in writes if w.deleted is d for e in w.events} for d in (False, True))
    tied = {(key, member) for key, _, member in inserts & deletes}
    assert {(violation.key, violation.member) for violation in result.violations} <= tied
    returned = [violation for violation in result.violations if violation.kind == RETURNED_DELETE]
    assert any(violation.read for violation in returned)
    assert any(not violation.read for violation in returned)


def test_a_broken_fence_is_caught(lab, tmp_path):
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
