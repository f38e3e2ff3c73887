from xml.etree import ElementTree

import pytest

from benchmarks import chart, report
from benchmarks.results import Results
from benchmarks.sides import ORIGINAL, OURS
from benchmarks.suites import SUITES
from benchmarks.targets import TARGETS, verdicts

WORKLOADS = SUITES["compare"].workloads


def results_of(workload, figure, ours, original):
    results = Results()
    for side, values in ((OURS, ours), (ORIGINAL, original)):
        for value in values:
            results.add(workload, side, {figure: value})
    return results


@pytest.mark.parametrize(
    ("workload", "figure", "ours", "original", "expected"),
    [
        ("select", "requests_per_s", [150, 9000, 1], [100], (1.5, True, False)),
        ("select", "requests_per_s", [149], [100], (1.49, False, False)),
        ("walk", "seconds", [2], [40], (20, True, True)),
        ("feed", "p99_ms", [20], [10], (0.5, False, False)),
        ("select-alone", "p50_ms", [1.25], [1], (0.8, True, False)),
        ("select-alone", "p50_ms", [1.6], [1], (0.625, False, False)),
    ],
)
def test_a_verdict_compares_medians(workload, figure, ours, original, expected):
    (verdict,) = verdicts(results_of(workload, figure, ours, original))
    assert (verdict.ratio, verdict.must_met, verdict.aim_met) == expected


def test_every_target_has_its_workload():
    assert {target.workload for target in TARGETS} == {workload.name for workload in WORKLOADS}


def test_ours_alone_has_figures_and_no_ratios():
    text = report.markdown({}, WORKLOADS, results_of("select", "requests_per_s", [1900, 2000, 2100], []))
    assert "| 2,000      | 10% " in text
    assert "must reach" not in text


def test_a_failed_round_voids_the_good_ones():
    results = results_of("select", "requests_per_s", [777], [100])
    results.fail("select", OURS, "3 timeout")
    text = report.markdown({}, WORKLOADS, results)
    assert verdicts(results) == []
    assert "FAILED" in text and "3 timeout" in text and "777" not in text


def test_the_chart_names_each_ratio():
    drawn = chart.svg(verdicts(results_of("walk", "seconds", [2], [15])), {"walk": "walk <all>"})
    assert {"walk <all>", "7.50×"} <= set(ElementTree.fromstring(drawn).itertext())
