"""A seeded sample of the crash matrix, and proof that its oracle can fail."""

import asyncio
import itertools
import random

import pytest

from tests.harness.rig import Rig
from tests.matrix.cells import Matrix
from tests.matrix.mishap import FAULTS, RESUME, WALK
from tests.matrix.oracle import Oracle, Wrong
from tests.matrix.scenarios import CLUSTER_COUNTS, OPERATIONS, scenario

SEED = 1


@pytest.fixture(scope="module")
def matrix(module_lab):
    return asyncio.run(Matrix.rehearse(Rig(module_lab)))


def test_the_matrix_has_every_fault_at_every_step_of_every_reshard(matrix):
    cells = matrix.cells()
    for clusters, operation in itertools.product(CLUSTER_COUNTS, OPERATIONS):
        if (clusters, operation) != (1, "drop"):
            steps = {"prepare", "copy", "switch", "finish", "delete", "end", "done"}
            steps -= {"delete"} if operation == "add" else set()
            found = {cell[3:] for cell in cells if cell[:2] == (clusters, operation)}
            assert found >= set(
                itertools.product(steps, scenario(clusters, operation).roles, FAULTS, (RESUME, WALK))
            )


async def test_one_cell_of_each_reshard_and_fault_and_more_with_one_cluster(matrix):
    """With one cluster, no other replica can hide a mistake."""
    cells = matrix.cells()
    random.Random(SEED).shuffle(cells)
    for cell in {(cell.clusters == 1, cell.operation, cell.fault): cell for cell in cells}.values():
        try:
            await matrix.play(cell, SEED)
        except Exception as error:
            error.add_note(f"to replay: python -m tests.matrix --seed {SEED} --verbose --only {cell}")
            raise


async def test_a_mover_that_deletes_without_comparing_fails_a_cell(matrix, monkeypatch):
    wanted = ("delete", "destination", "wipe", RESUME)
    cell = next(cell for cell in matrix.cells() if cell[:2] == (1, "grow") and cell[3:] == wanted)
    await matrix.play(cell, SEED)
    monkeypatch.setattr("roshi.reshard.copier.sets_lacking", lambda *_: [])
    with pytest.raises(Wrong, match=r"lacked|is gone"):
        await matrix.play(cell, SEED)


LIVE, BURIED = {b"k+": {b"m": 1}}, {b"k-": {b"m": 1}}
LAYOUT = {"clusters": [{"slices": [["0" * 16, name]], "pins": {}} for name in "ab"]}


def oracle_after(writes, survivors):
    oracle = Oracle()
    for deleted in writes:
        oracle.wrote([(b"k", 1, b"m")], deleted, acknowledged=True)
    oracle.struck({"old": survivors})
    return oracle


@pytest.mark.parametrize(
    ("survivors", "contents", "verdict"),
    [
        (LIVE, {"a": {}, "b": {}}, "is gone"),
        (BURIED, {"a": {}, "b": {}}, "is gone"),
        (BURIED, {"a": LIVE, "b": LIVE}, "is revived"),
        (LIVE, {"a": LIVE, "b": {}}, "differ"),
        (LIVE, {"a": LIVE, "b": LIVE, "c": LIVE}, "does not own"),
        ({}, {"a": {b"k+": {b"m": 2}}, "b": {}}, "nobody wrote"),
    ],
)
def test_the_oracle_finds_wrong_data(survivors, contents, verdict):
    with pytest.raises(Wrong, match=verdict):
        oracle_after([False, True], survivors).check_data(contents, LAYOUT)


@pytest.mark.parametrize(
    ("writes", "survivors", "shown"), [([False], {}, {}), ([False, True], LIVE, {b"m": 1})]
)
def test_the_oracle_excuses_what_the_fault_destroyed_only_with_a_flag_or_once_it_is_told(
    writes, survivors, shown
):
    oracle = oracle_after(writes, survivors)
    oracle.check_read({b"k": shown}, True, "flagged")
    with pytest.raises(Wrong, match="unflagged"):
        oracle.check_read({b"k": shown}, False, "silent")
    oracle.loss_was_told = True
    oracle.check_read({b"k": shown}, False, "told")
