from benchmarks import runner
from benchmarks.errors import RunError
from benchmarks.sides import Native

SIDES = [Native("a"), Native("b")]


class Recorded:
    name = "load"

    def __init__(self, failing=None):
        self.order, self._failing = "", failing

    def run(self, setting, side):
        self.order += side.name
        if side.name == self._failing:
            raise RunError("1 status")
        return {"seconds": 1}


def test_the_sides_swap_places_each_round():
    runner.measure(None, [workload := Recorded()], SIDES, 3, ceiling=False)
    assert workload.order == "abbaab"


def test_an_error_fails_that_side_only():
    results = runner.measure(None, [Recorded(failing="a")], SIDES, 3, ceiling=False)
    assert results.failures == {"load": {"a": "1 status"}}
    assert results.values("load", "b", "seconds") == [1, 1, 1]
