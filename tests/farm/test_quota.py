"""A feed's routes stop at a quota, and those that have more of the page are read again."""

import random

import pytest

from roshi import Event, Farm
from roshi.events import Cursor, Window, order
from roshi.farm.reading.read import Read
from tests.harness.partial import write_without

KEYS = [b"k%d" % n for n in range(200)]
LIMIT = 20


@pytest.fixture(params=[(4,), (2, 2), (3, 1, 2)], ids=str)
def clusters(lab, request):
    return lab.clusters(*request.param)


@pytest.fixture
async def farm(clusters):
    async with Farm.connect(str(clusters), repair_strategy="NoRepairs") as farm:
        yield farm


@pytest.fixture
def between_trips(monkeypatch):
    """A list of coroutine functions. They are awaited once a read has its first replies."""
    due, ask = [], Read.ask

    async def hooked(*arguments, **options):
        asks = await ask(*arguments, **options)
        while due:
            await due.pop()()
        return asks

    monkeypatch.setattr(Read, "ask", hooked)
    yield due
    assert not due


def keys_of_one_route(farm):
    return max(farm._coordinator.routes.current().split(KEYS).values(), key=len)


async def lopsided(farm):
    """Each key has an old event, and one route has all of the newest. Returns those, newest first."""
    newest = [Event(key, 1_000 - n, b"new") for n, key in enumerate(keys_of_one_route(farm))]
    await farm.insert([Event(key, n, b"old") for n, key in enumerate(KEYS)] + newest)
    await farm.drain()
    return newest


async def test_an_even_feed_takes_one_trip_and_fewer_rows(farm, monkeypatch):
    parts = list(farm._coordinator.routes.current().split(KEYS).values())
    in_turn = sorted(((n + 0.5) / len(part), key) for part in parts for n, key in enumerate(part))
    await farm.insert(events := [Event(key, -n, b"m") for n, (_, key) in enumerate(in_turn)])
    await farm.drain()
    trips, ask = [], Read.ask

    async def counted(*arguments):
        trips.append(asks := await ask(*arguments))
        return asks

    monkeypatch.setattr(Read, "ask", counted)
    assert (await farm.feed(KEYS, limit=LIMIT)).events == events[:LIMIT]
    (asks,) = trips
    assert sum(len(each.query.pages(each.replies[0])[0]) for each in asks) < 0.95 * LIMIT * len(parts)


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


@pytest.mark.parametrize("place", [1, LIMIT - 1], ids=["already read", "past the quota"])
async def test_a_member_that_rises_between_the_trips_is_shown_once(farm, between_trips, place):
    newest = await lopsided(farm)
    risen = newest.pop(place)._replace(score=2_000)
    between_trips.append(lambda: farm.insert([risen]))
    assert (await farm.feed(KEYS, limit=LIMIT)).events == [risen, *newest][:LIMIT]


async def test_deletes_between_the_trips_do_not_shorten_the_page(farm, between_trips):
    newest = await lopsided(farm)
    between_trips.append(lambda: farm.delete(newest))
    events = (await farm.feed(KEYS, limit=LIMIT)).events
    assert len(set(events)) == LIMIT
    old = [event.score for event in events if event.member == b"old"]
    assert old == list(range(len(KEYS) - 1, len(KEYS) - 1 - len(old), -1))
