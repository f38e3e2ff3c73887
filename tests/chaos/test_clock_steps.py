"""Short fault runs in which the clocks of roshi's processes step."""

import pytest

from tests.chaos import watchers
from tests.chaos.checker import LOST_WRITE
from tests.chaos.run import run
from tests.chaos.schedule import ClockStep, Loss, Policies, Schedule
from tests.chaos.stage import FAKETIME
from tests.chaos.test_run import SMALL
from tests.harness.programs import broken_copy

pytestmark = pytest.mark.skipif(not FAKETIME, reason="needs libfaketime")


def test_a_short_run_with_steps_of_the_clock_and_no_max_size_loses_nothing(lab):
    steps = [Policies(), ClockStep(100), Loss("wipe", "b1"), ClockStep(-10), ClockStep(0)]
    result = run(lab, Schedule(1, SMALL, steps, pace=100, max_size=None))
    assert result.troubles == []
    assert result.violations == []
    assert result.done["clock step"] == 3


def test_expiry_by_the_wall_clock_is_caught(lab, tmp_path, monkeypatch):
    monkeypatch.setattr(watchers, "CATCH_UP_S", 0)
    env = broken_copy(tmp_path, "pool/clock.py", "time.monotonic() + self._earliest_offset_s", "time.time()")
    result = run(lab, Schedule(1, SMALL, [Policies(), ClockStep(100)], pace=200), env)
    assert LOST_WRITE in {violation.kind for violation in result.violations}
