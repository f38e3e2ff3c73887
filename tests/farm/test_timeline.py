"""A feed whose page comes mostly from one route."""

import random

import pytest

from roshi import Event, Farm
from roshi.events import Cursor, Window, order
from tests.harness.partial import write_without

KEYS = [b"k%d" % n for n in range(200)]


@pytest.fixture(params=[(4,), (2, 2), (3, 1, 2)], ids=str)
def clusters(lab, request):
    return lab.clusters(*request.param)


@pytest.fixture
async def farm(clusters):
    async with Farm.connect(str(clusters), init=True, repair_strategy="NoRepairs") as farm:
        yield farm


def keys_of_one_route(farm):
    return max(farm._coordinator.routes.current().split(KEYS).values(), key=len)


async def test_lopsided_feeds_give_what_a_sort_gives(farm, clusters):
    rng, favoured = random.Random(1), set(keys_of_one_route(farm))
    events = [
        Event(key, rng.randrange(30) + 25 * (key in favoured), b"m%d" % n) for key in KEYS for n in range(2)
    ]
    await farm.insert(events)
    await farm.drain()
    deleted = rng.sample(events, 40)
    await write_without(farm, clusters[2] if len(clusters) == 3 else [], deleted, True)
    events = sorted(set(events) - set(deleted), key=order, reverse=True)
    for _ in range(60):
        cursor, limit = rng.choice([None, Cursor.below(rng.choice(events))]), rng.choice([5, 20, 60])
        offset = rng.choice([0, 7])
        for window in Window(cursor), Window(None, cursor, oldest_first=True):
            inside = list(filter(window.holds, events))
            window.sort(inside)
            found, _, _ = await farm._coordinator.reader.feed(KEYS, window, offset, limit)
            assert found == sorted(inside[offset : offset + limit], key=order, reverse=True)
