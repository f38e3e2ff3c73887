import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

from benchmarks.reporting import chart, report
from benchmarks.reporting.ratios import Ratio, compare, to_the_original
from benchmarks.reporting.results import Results
from benchmarks.rig.sides import BASE, ORIGINAL, OURS
from benchmarks.suites import WORKLOADS
from benchmarks.workloads.workload import Versus

BY_NAME = {workload.name: workload for workload in WORKLOADS}


def results_of(workload, figure, ours, theirs, rival=ORIGINAL):
    results = Results()
    for side, values in ((OURS, ours), (rival, theirs)):
        for value in values:
            results.add(workload, side, {figure: value})
    return results


@pytest.mark.parametrize(
    ("workload", "figure", "ours", "original", "expected"),
    [
        ("select", "requests_per_s", [150, 9000, 1], [100], 1.5),
        ("select", "requests_per_s", [149], [100], 1.49),
        ("walk", "seconds", [2], [40], 20),
        ("feed", "p99_ms", [20], [10], 0.5),
        ("insert-alone", "p50_ms", [1.25], [1], 0.8),
        ("select-alone", "p50_ms", [1.6], [1], 0.625),
    ],
)
def test_a_ratio_above_1_is_better(workload, figure, ours, original, expected):
    (ratio,) = to_the_original(results_of(workload, figure, ours, original))
    assert ratio.median == expected


def test_more_deliveries_for_a_second_of_cpu_are_better():
    results = results_of("watch-fan-out", "deliveries_per_cpu_s", [300], [100], BASE)
    assert compare(results, BY_NAME["watch-fan-out"], BASE).median == 3


def outline(text):
    """Each table's heading row, and the first cell of its other rows."""
    tables = re.findall(r"^(\|.*)\n\|---.*\n((?:\|.*\n?)+)", text, re.M)
    return [(heading, re.findall(r"^\| (.*?) \|", rows, re.M)) for heading, rows in tables]


def test_a_full_run_prints_the_tables_of_the_page_and_with_a_base_one_more():
    assert len(BY_NAME) == len(WORKLOADS)
    results, others = Results(), ("p99_ms", "calls", "connections", "idle_roshi_us")
    for workload in WORKLOADS:
        for side in (OURS, workload.rival.title) if isinstance(workload, Versus) else workload.sides:
            results.add(workload.name, side, dict.fromkeys((workload.figure, *others), 2))
    *tables, (_, compared) = outline(report.markdown(results))
    assert tables == outline((Path(__file__).parents[2] / "docs/performance.md").read_text())
    assert len(compared) == sum(BASE in sides for sides in results.samples.values())


def test_a_ratio_pairs_the_rounds():
    drifting = results_of("poll", "requests_per_s", [300, 600, 900], [100, 200, 300], BASE)
    assert "| 600/s | 200/s | 3.00× | 3.00 to 3.00 |" in report.markdown(drifting)
    noisy = results_of("poll", "requests_per_s", [100, 210, 300], [100, 100, 100], BASE)
    assert "| 2.10× | 1.55 to 2.55 |" in report.markdown(noisy)


def test_other_runs_give_a_ratio_its_range():
    first, *others = (results_of("select", "requests_per_s", [ours], [100]) for ours in (200, 219, 170))
    assert "| 200/s | 100/s | 2.00× |" in report.markdown(first)
    assert "| 200/s | 100/s | 1.70× to 2.19× |" in report.markdown(first, others)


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
    assert "| 2,000/s | - | - |" in text
    assert "×" not in text


def test_a_failed_round_voids_the_good_ones():
    results = results_of("select", "requests_per_s", [777], [100])
    results.fail("select", OURS, "3 timeout")
    text = report.markdown(results)
    assert compare(results, BY_NAME["select"], ORIGINAL) is None
    assert "FAILED" in text and "3 timeout" in text and "777" not in text


def test_the_chart_names_each_ratio():
    drawn = chart.svg([Ratio(replace(BY_NAME["walk"], title="walk <all>"), "seconds", [7.5])])
    assert {"walk <all>", "7.50×"} <= set(ElementTree.fromstring(drawn).itertext())
