"""The general suite sets up the condition that it names, and checks what Python is answered."""

import shutil

import pytest

from benchmarks import runner
from benchmarks.reporting import report
from benchmarks.reporting.results import Results
from benchmarks.rig.errors import RunError
from benchmarks.rig.sides import BASE, OURS, Side
from benchmarks.suites import SUITES
from benchmarks.workloads.workload import RATE, Setting
from tests.harness.instances import default_binary
from tests.harness.programs import BIN

BY_NAME = {workload.name: workload.scaled(0.01) for workload in SUITES["general"]}


@pytest.fixture
def setting(tmp_path):
    setting = Setting({OURS: Side(OURS, BIN, workers=1)}, default_binary(), tmp_path, seconds=0.2, rounds=1)
    with setting.kept:
        yield setting


def served(setting, name):
    return BY_NAME[name].served(setting, setting.sides[OURS], None)


@pytest.mark.skipif(not shutil.which("wrk"), reason="wrk is not on PATH")
def test_a_load_passes_a_server_that_needs_a_token_and_the_next_condition_ends_that_server(setting):
    results = runner.measure(setting, BY_NAME["tokens/http-8/insert"])
    assert results.median("tokens/http-8/insert", OURS, RATE) > 0
    _, server = served(setting, "tokens/http-1/select")
    assert server.http.get("/v1/feed?key=user:1", headers={"authorization": ""}).status_code == 401

    farm, _ = served(setting, "down/http-1/select")
    assert server.process.poll() is not None
    assert [each.process.poll() is None for each in farm.holders(b"user:1")] == [True, True, False]


def test_a_wrong_answer_to_python_fails(setting, lab):
    workload = BY_NAME["large/farm-1/count"]
    assert runner.measure(setting, workload).failures == {}
    farm, _ = served(setting, workload.name)
    key = workload.operations[0].keys[0]
    for instance in farm.holders(key):
        instance.client.zadd(key + b"+", {"one more": 1})
    with pytest.raises(RunError, match="a wrong answer to a count"):
        workload.start(setting, setting.sides[OURS], lab)


def test_the_report_has_a_cell_for_each_request_and_a_workers_peak():
    results = Results()
    for name, peak in (("plain/http-8/feed", 60), ("plain/http-8/delete", 61)):
        results.add(name, OURS, {RATE: 300, "largest_mb": peak})
        results.add(name, BASE, {RATE: 200, "largest_mb": 70})
    text = report.markdown(results)
    assert "| plain/http-8 | - | - | 1.50×, 300/s | - | - | - | - | 1.50×, 300/s |" in text
    assert "| plain | 61.0 MB | 70.0 MB |" in text
