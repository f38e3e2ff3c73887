import json
import pickle
import random
from base64 import b64decode

import pytest

from roshi.metrics.sampling import MAX_SAMPLES, Sampler
from roshi.telemetry.hotkeys import CUT, MAX_KEY_BYTES, WINDOW_S, HotKeys, combine
from roshi.telemetry.shared_memory import MAX_NOTE_BYTES


def nowhere(key):
    return []


def by_key(rates):
    return {b64decode(key): per_s for key, per_s in rates["keys"].items()}


@pytest.mark.parametrize("seed", range(3))
def test_a_key_with_a_twentieth_of_the_traffic_is_found_among_100_000(seed):
    random.seed(seed)
    others, workers = [b"%d" % n for n in range(100_000)], []
    for _ in range(2):
        sampler, hot = Sampler(bytes), HotKeys(0)
        for second in range(1, 11):
            keys = random.choices(others, k=4750) + [b"hot"] * 250
            sampler.see(keys)
            hot.add(*sampler.drain(), second, 1, nowhere)
        workers.append(hot.rates())
    rates = combine(workers)
    assert by_key(rates) == {b"hot": pytest.approx(500, rel=0.2)}
    assert rates["total"] == pytest.approx(10_000, rel=0.05)


def test_a_key_is_forgotten_after_a_minute():
    hot = HotKeys(0)
    hot.add([b"old"] * 55, 1, 1, 1, nowhere)
    for second in range(2, WINDOW_S + 2):
        hot.add([b"new"], 1, second, 1, nowhere)
        if second == 55:
            assert by_key(hot.rates())[b"old"] == 1
    assert by_key(hot.rates()) == {b"new": 1}


def test_a_key_that_is_used_once_is_not_hot_on_a_quiet_server():
    hot = HotKeys(0)
    hot.add([b"once", *[b"often"] * 5], 1, 1, 1, nowhere)
    rates = combine([hot.rates()] * 2)
    assert (by_key(rates), rates["total"]) == ({b"often": 10}, 12)


def test_the_load_on_instances_starts_over_with_each_epoch():
    hot = HotKeys(0)
    hot.add([b"k"] * 10, 1, 1, 1, lambda key: [("a", 1)])
    hot.add([b"k"] * 30, 1, 2, 2, lambda key: [("a", 0.5), ("b", 0.5)])
    assert hot.rates(this_epoch=True)["instances"] == {"a": 15, "b": 15}
    assert by_key(hot.rates()) == {b"k": 20}


def test_memory_stops_growing_however_many_keys_come_and_however_often_it_is_asked():
    hot, sizes = HotKeys(0), []
    for turn in range(1, 1201):
        hot.add(
            [b"%08d" % (turn * MAX_SAMPLES + n) for n in range(MAX_SAMPLES // 2)], 1, turn / 10, 1, nowhere
        )
        sizes += [len(pickle.dumps(hot))] * (turn % 20 == 0)
    assert max(sizes) < 120_000  # all the keys would take 6 MB


def test_long_keys_are_cut_so_that_they_fit_a_note():
    hot = HotKeys(0)
    hot.add([bytes([n]) * 100_000 for n in range(100)], 1, 1, 1, nowhere)
    assert bytes(MAX_KEY_BYTES) + CUT in by_key(hot.rates())
    assert 4 * len(json.dumps(hot.rates())) < MAX_NOTE_BYTES / 8
