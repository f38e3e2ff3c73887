import json
import subprocess
import sys
from fractions import Fraction
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roshi import ConfigError
from roshi.pool.placement.sharding import (
    GENERATORS,
    MODULO_HASHES,
    PARTITIONS,
    compact,
    generate,
    partitions,
    point,
    ring,
    slicing,
)
from roshi.pool.placement.slices import SPACE
from tests.harness.original import FIXTURES

WEIGHTS = st.dictionaries(
    st.sampled_from("abcdefghij"), st.sampled_from([0, 0.1, 1, 1, 1, 1.5, 7]), min_size=1
)
HISTORIES = st.lists(WEIGHTS.filter(lambda weights: any(weights.values())), min_size=2, max_size=10)


def moved_width(old, new):
    """How much of the space has another owner in the new map."""
    cuts = sorted({*old.starts, *new.starts, SPACE})
    return sum(end - start for start, end in pairwise(cuts) if old.owner(start) != new.owner(start))


def equal(count):
    return {f"n{n}": 1 for n in range(count)}


def grown(sizes):
    maps = [None]
    for size in sizes:
        maps.append(slicing(maps[-1], equal(size)))
    return maps[1:]


def test_the_hashes_never_change():
    assert (point(b""), point(b"a")) == (0x2D06800538D394C2, 0xE6C632B61E964E1F)
    recorded = json.loads((FIXTURES / "placement.json").read_text())
    for name, hash_ in MODULO_HASHES.items():
        assert {key: hash_(key.encode()) % recorded["instances"] for key in recorded[name]} == recorded[name]


@pytest.mark.parametrize(
    ("sizes", "moved"),
    [((1, 2, 3, 4), [1 / 2, 1 / 3, 1 / 4]), ((4, 7, 10, 13, 16), [3 / 7, 3 / 10, 3 / 13, 3 / 16])],
)
def test_growing_moves_the_least_and_stays_balanced(sizes, moved):
    maps = grown(sizes)
    assert [moved_width(old, new) / SPACE for old, new in pairwise(maps)] == pytest.approx(moved, abs=1e-15)
    assert all(max(m.widths().values()) - min(m.widths().values()) <= 1 for m in maps)


def test_a_weight_gives_its_share():
    widths = slicing(grown((1, 2, 3, 4))[-1], equal(4) | {"n3": 1.5}).widths()
    assert [round(widths[name] / SPACE, 3) for name in equal(4)] == [0.222, 0.222, 0.222, 0.333]


@pytest.mark.parametrize(("method", "unit"), [(slicing, 1), (partitions, SPACE // PARTITIONS)])
@given(history=HISTORIES)
def test_any_history_tiles_balances_and_moves_the_least(method, unit, history):
    old = None
    for weights in history:
        new = method(old, weights)
        widths, total = new.widths(), sum(map(Fraction, weights.values()))
        assert sum(piece.width for piece in new) == SPACE
        assert all(piece.width > 0 and piece.start % unit == 0 for piece in new)
        assert all(
            abs(widths[name] - Fraction(weight) / total * SPACE) < unit for name, weight in weights.items()
        )
        assert method(new, weights) == new
        if old:
            assert moved_width(old, new) == sum((widths - old.widths()).values())
        old = new


@given(history=HISTORIES)
def test_compacting_keeps_the_shares_and_bounds_the_slices(history):
    old = None
    for weights in history:
        old = slicing(old, weights)
    new = compact(old)
    assert new.widths() == old.widths()
    assert len(new) <= min(len(old), 8 * len(old.widths()))


@settings(max_examples=20)
@given(weights=WEIGHTS.filter(lambda weights: any(weights.values())))
def test_a_ring_moves_keys_only_to_a_newcomer(weights):
    old, new = ring(None, weights), ring(None, weights | {"new": 1})
    assert moved_width(old, new) == new.widths()["new"]


def test_clusters_with_one_history_have_the_same_boundaries():
    first = slicing(slicing(None, dict.fromkeys("abc", 1)), dict.fromkeys("abcde", 1))
    second = slicing(slicing(None, dict.fromkeys("zxy", 1)), dict.fromkeys("zxyba", 1))
    assert first.starts == second.starts


def test_a_map_is_the_same_in_any_process_and_order():
    script = """
import sys
from roshi.pool.placement.sharding import GENERATORS
for method in GENERATORS.values():
    names, found = sys.argv[1], None
    for history in ("abc", "abcdefg", "acegh"):
        found = method(found, {name: 1 + (name == "c") for name in names if name in history})
    print(found)
"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script, names], env={"PYTHONHASHSEED": seed}, text=True
        )
        for names, seed in (("abcdefgh", "1"), ("hgfedcba", "2"))
    }
    assert len(outputs) == 1
    assert outputs.pop().count("SliceMap") == len(GENERATORS)


def test_the_slice_count_has_a_limit():
    with pytest.raises(ConfigError, match="the limit is 16384"):
        generate("ring", None, {"a": 100, "b": 100})
