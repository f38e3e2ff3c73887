import itertools
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.chaos.schedule import (
    LOSSES,
    RESHARDS,
    STEPS,
    Burial,
    Loss,
    Reshard,
    Restart,
    clusters_of,
    make_schedule,
)
from tests.chaos.workload import Change, Home, Inbox, Lookups, requests
from tests.harness.faults import KINDS


def test_a_seed_replays_in_another_process():
    program = (
        "from tests.chaos import schedule, workload; import itertools;"
        "print(schedule.make_schedule(7), *itertools.islice(workload.requests(7), 200))"
    )
    root, env = Path(__file__).parents[2], os.environ | {"PYTHONHASHSEED": "random"}
    there = subprocess.check_output([sys.executable, "-X", "utf8", "-c", program], cwd=root, env=env)
    here = [make_schedule(7), *itertools.islice(requests(7), 200)]
    assert there.decode().strip() == " ".join(map(str, here))
    assert make_schedule(7).steps != make_schedule(8).steps


@pytest.mark.parametrize("operations", [1, 25_000, 100_000])
def test_every_schedule_covers_everything_and_strikes_only_members(operations):
    for seed in range(50):
        schedule = make_schedule(seed, operations)
        reshards = [step for step in schedule.steps if isinstance(step, Reshard)]
        assert {fault.kind for fault in schedule.faults} == KINDS.keys()
        assert {reshard.kind for reshard in reshards} == set(RESHARDS)
        assert any(reshard.paused is not None for reshard in reshards)
        for steps in (schedule.steps, [reshard.fault for reshard in reshards]):
            assert {step.kind for step in steps if isinstance(step, Loss)} == set(LOSSES)
        assert any(isinstance(step, Burial) for step in schedule.steps)
        assert Restart(watchers=1_000) in schedule.steps
        shape = schedule.shape
        for step in schedule.steps:
            target = getattr(step, "target", shape)
            if victim := getattr(getattr(step, "fault", step), "victim", None):
                assert victim in shape | target
            if isinstance(step, Reshard):
                assert target != shape or step.mirrors
                assert len(clusters_of(target)) == len(clusters_of(shape))
                assert set(step.mirrors) <= target.keys()
                shape = shape if step.kind == "abort" else target


def test_twenty_seeds_have_every_setting_with_2_clusters_and_with_3_and_lose_state_at_every_step():
    schedules = [make_schedule(seed) for seed in range(1, 21)]
    for setting in ("repairs", "workers", "walker", "read_strategy", "max_size"):
        assert len({(s.has_spare_cluster, getattr(s, setting)) for s in schedules}) == 4
    reshards = [step for schedule in schedules for step in schedule.steps if isinstance(step, Reshard)]
    struck = {(r.fault.kind, r.at) for r in reshards if isinstance(r.fault, Loss)}
    assert struck == set(itertools.product(LOSSES, STEPS))
    assert {reshard.at for reshard in reshards if reshard.kind == "abort"} == set(STEPS)


def test_the_workload_has_every_kind_of_request():
    sample = list(itertools.islice(requests(1), 1_000))
    kinds = {getattr(request, "kind", type(request)) for request in sample}
    assert kinds == {"insert", "delete", "clear", "select", "feed", "count", Lookups, Home, Inbox}


def test_the_workload_has_ties_and_late_writes_and_seldom_hides_a_lost_one():
    states, seen = {}, Counter()
    for request in itertools.islice(requests(1), 5_000):
        for key, score, member in request.events if isinstance(request, Change) else ():
            old, new = states.get((key, member)), (score, deleted := request.kind != "insert")
            states[key, member] = max(old or new, new)
            seen.update(events=1, tie=old == (score, not deleted), late=bool(old) and score < old[0])
    assert min(seen["tie"], seen["late"]) > seen["events"] / 20
    assert len(states) > seen["events"] / 3
