from xml.etree import ElementTree

import pytest

from benchmarks import chart, report
from benchmarks.results import Results
from benchmarks.sides import BASE, ORIGINAL, OURS
from benchmarks.suites import SUITES, WORKLOADS
from benchmarks.targets import TARGETS, verdicts


def results_of(workload, figure, ours, theirs, rival=ORIGINAL):
    results = Results()
    for side, values in ((OURS, ours), (rival, theirs)):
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
        ("insert-alone", "p50_ms", [1.25], [1], (0.8, True, False)),
        ("select-alone", "p50_ms", [1.25], [1], (0.8, False, False)),
        ("select-alone", "p50_ms", [1.6], [1], (0.625, False, False)),
    ],
)
def test_a_verdict_compares_medians(workload, figure, ours, original, expected):
    (verdict,) = verdicts(results_of(workload, figure, ours, original))
    assert (verdict.ratio, verdict.must_met, verdict.aim_met) == expected


def test_every_target_has_its_workload():
    against_original = {target.workload for target in TARGETS if target.rival == ORIGINAL}
    assert against_original == {workload.name for workload in SUITES["compare"]}
    by_name = {workload.name: workload for workload in WORKLOADS}
    assert len(by_name) == len(WORKLOADS)
    for target in TARGETS:
        workload = by_name[target.workload]
        assert target.rival in workload.sides or target.rival == workload.rival.title


def test_a_ratio_pairs_the_rounds_and_says_when_it_is_unclear():
    drifting = results_of("poll", "requests_per_s", [300, 600, 900], [100, 200, 300], BASE)
    assert "| 3.00× | 3.00 to 3.00 | - | - | 2×: met | 4×: missed |" in report.markdown(drifting)
    noisy = results_of("poll", "requests_per_s", [100, 210, 300], [100, 100, 100], BASE)
    assert "| 2.10× | 1.55 to 2.55 | - | - | 2×: met, unclear |" in report.markdown(noisy)


def test_a_rerun_replaces_only_its_own_workloads_and_all_their_sides(tmp_path):
    first = results_of("walk", "seconds", [2], [40])
    first.add("select", OURS, {"requests_per_s": 5})
    first.fail("walk", BASE, "it crashed")
    first.setups = {"select": {OURS: "aaa"}, "walk": {OURS: "aaa"}}
    first.save(path := tmp_path / "results.json")
    rerun = results_of("walk", "seconds", [1], [])
    rerun.setups = {"walk": {OURS: "bbb"}}
    (merged := Results.load(path)).take(rerun)
    assert merged.samples == {"walk": {OURS: [{"seconds": 1}]}, "select": {OURS: [{"requests_per_s": 5}]}}
    assert merged.failures == {}
    assert "- ours: aaa; bbb for walk" in report.markdown(merged)


def test_another_file_is_not_taken_for_results(tmp_path):
    (path := tmp_path / "other.json").write_text('{"name": "other"}')
    with pytest.raises(ValueError, match="holds no results"):
        Results.load(path)


def test_ours_alone_has_figures_and_no_ratios():
    text = report.markdown(results_of("select", "requests_per_s", [1900, 2000, 2100], []))
    assert "| 2,000 | 10% " in text
    assert "must" not in text


def test_a_failed_round_voids_the_good_ones():
    results = results_of("select", "requests_per_s", [777], [100])
    results.fail("select", OURS, "3 timeout")
    text = report.markdown(results)
    assert verdicts(results) == []
    assert "FAILED" in text and "3 timeout" in text and "777" not in text


def test_the_chart_names_each_ratio():
    drawn = chart.svg(verdicts(results_of("walk", "seconds", [2], [15])), {"walk": "walk <all>"})
    assert {"walk <all>", "7.50×"} <= set(ElementTree.fromstring(drawn).itertext())
