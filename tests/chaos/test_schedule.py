import itertools
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.chaos.schedule import Reshard, Wipe, clusters_of, make_schedule
from tests.chaos.workload import Change, requests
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


@pytest.mark.parametrize("operations", [1, 5_000, 50_000])
def test_every_schedule_covers_everything_and_strikes_only_members(operations):
    for seed in range(50):
        schedule = make_schedule(seed, operations)
        reshards = [step for step in schedule.steps if isinstance(step, Reshard)]
        assert {fault.kind for fault in schedule.faults} == KINDS.keys()
        assert {reshard.kind for reshard in reshards} == {"grow", "reweight", "shrink"}
        assert any(reshard.paused is not None for reshard in reshards)
        assert any(isinstance(step, Wipe) for step in schedule.steps)
        shape = schedule.shape
        for step in schedule.steps:
            if isinstance(step, Reshard):
                assert step.target != shape and all(clusters_of(step.target))
                shape = step.target
            else:
                assert step.victim in shape


def test_the_workload_has_ties_and_late_writes_and_seldom_hides_a_lost_one():
    states, seen = {}, Counter()
    for request in itertools.islice(requests(1), 5_000):
        for key, score, member in request.events if isinstance(request, Change) else ():
            old, new = states.get((key, member)), (score, request.deleted)
            states[key, member] = max(old or new, new)
            seen.update(events=1, tie=old == (score, not request.deleted), late=bool(old) and score < old[0])
    assert min(seen["tie"], seen["late"]) > seen["events"] / 20
    assert len(states) > seen["events"] / 3
