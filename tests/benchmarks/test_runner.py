from dataclasses import replace
from functools import partial

from benchmarks import runner
from benchmarks.rig.errors import RunError
from benchmarks.workloads.workload import Contender, Setting

SETTING = Setting({}, None, None, 1)


class Recorded:
    name, rounds = "load", 3

    def __init__(self, failing=None, rounds_of_b=None):
        self.order, self._failing, self._limits = "", failing, {"a": None, "b": rounds_of_b}

    def contenders(self, setting):
        return {side: Contender(partial(self._start, side), limit) for side, limit in self._limits.items()}

    def _start(self, side, lab):
        return partial(self._run, side)

    def _run(self, side):
        self.order += side
        if side == self._failing:
            raise RunError("1 status")
        return {"seconds": 1}


def test_the_sides_swap_places_each_round():
    runner.measure(SETTING, workload := Recorded())
    assert workload.order == "abbaab"


def test_a_slow_side_runs_fewer_rounds():
    runner.measure(SETTING, workload := Recorded(rounds_of_b=1))
    assert workload.order == "abaa"


def test_the_most_rounds_only_lowers_a_workloads_own():
    for most, order in ((2, "abba"), (9, "abbaab")):
        runner.measure(replace(SETTING, max_rounds=most), workload := Recorded())
        assert workload.order == order


def test_an_error_fails_that_side_only():
    results = runner.measure(SETTING, Recorded(failing="a"))
    assert results.failures == {"load": {"a": "1 status"}}
    assert results.values("load", "b", "seconds") == [1, 1, 1]
