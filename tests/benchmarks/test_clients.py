from dataclasses import replace

import pytest

from benchmarks import runner
from benchmarks.rig.sides import BASE, OURS, Side
from benchmarks.suites import WORKLOADS
from benchmarks.workloads.clients import ClientCalls
from benchmarks.workloads.workload import Setting
from tests.harness.instances import default_binary
from tests.harness.programs import BIN

ONE_THREAD, HUNDRED = (each.scaled(0.01) for each in WORKLOADS if isinstance(each, ClientCalls))


@pytest.mark.redis
def test_each_side_runs_its_own_python(tmp_path):
    (tmp_path / "python").write_text("#!/bin/sh\necho the base was run >&2; exit 1")
    (tmp_path / "python").chmod(0o755)
    sides = {OURS: Side(OURS, BIN), BASE: Side(BASE, tmp_path)}
    setting = Setting(sides, default_binary(), tmp_path, seconds=0.05, rounds=1)
    results = runner.measure(setting, ONE_THREAD)
    assert results.failures == {ONE_THREAD.name: {BASE: "the base was run"}}
    results.take(runner.measure(setting, replace(HUNDRED, sides=(OURS,))))
    assert all(results.median(each.name, OURS, each.figure) > 0 for each in (ONE_THREAD, HUNDRED))
