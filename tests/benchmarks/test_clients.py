import sys
from pathlib import Path

import pytest

from benchmarks import clients
from benchmarks.clients import BASE, HUNDRED, ONE_THREAD, OURS, THOUSAND, Side
from benchmarks.results import Results


def test_the_table_judges_each_row():
    results = Results()
    for load, side, values in (
        (ONE_THREAD, OURS, [100]),
        (ONE_THREAD, BASE, [400]),
        (HUNDRED, OURS, [950, 1000, 1050]),
        (HUNDRED, BASE, [100]),
        (THOUSAND, OURS, [800]),
    ):
        for value in values:
            results.add(load.title, side, {load.figure: value})
    assert [row.split(" | ")[1:] for row in clients.markdown(results).splitlines()[2:]] == [
        ["100", "400", "4.0 times better (must 3, aim 6): must met |"],
        ["1,000 (10%)", "100", "10.0 times better (must 20, aim 40): MISSED |"],
        ["800", "", "0.80 of the rate with 100: MISSED |"],
    ]


@pytest.mark.redis
def test_each_side_runs_its_own_package(tmp_path, monkeypatch):
    (tmp_path / "roshi").mkdir()
    (tmp_path / "roshi/__init__.py").write_text("raise SystemExit('the base was loaded')")
    monkeypatch.setattr(clients, "LOADS", (ONE_THREAD, HUNDRED))
    results = clients.measure(Side.at(Path(sys.executable)), Side.at(tmp_path), rounds=1, seconds=0.05)
    for load in clients.LOADS:
        assert results.median(load.title, OURS, load.figure) > 0
        assert results.failures[load.title] == {BASE: "the base was loaded"}
