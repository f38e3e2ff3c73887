"""A feed's routes stop at a quota, and if one has more of the page, all are read again."""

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


async def test_a_page_shows_one_state_of_a_key(farm, between_trips):
    first, *others = await lopsided(farm)
    later = Event(first.key, 2_000, b"later")

    async def replace():
        await farm.clear([(first.key, 1_500)])
        await farm.insert([later])

    between_trips.append(replace)
    assert (await farm.feed(KEYS, limit=LIMIT)).events == [later, *others][:LIMIT]


async def test_a_poll_does_not_pass_over_a_write_to_a_route_that_was_read_earlier(farm, between_trips):
    busy = keys_of_one_route(farm)
    quiet = next(key for key in KEYS if key not in busy)
    await farm.insert(written := [Event(key, 1 + n, b"m") for n, key in enumerate(busy[:38])])

    async def write():
        for event in Event(quiet, 100, b"first"), Event(busy[0], 101, b"second"):
            await farm.insert([event])
            written.append(event)

    between_trips.append(write)
    assert (await farm.feed(KEYS, after=Cursor(0), limit=40)).events == written[::-1]


async def test_a_route_that_dies_between_the_trips_leaves_the_others_a_full_page(
    farm, clusters, between_trips
):
    await lopsided(farm)
    lost = keys_of_one_route(farm)
    addresses = {node.address for node in farm._coordinator.routes.current().route(lost[0]).nodes}

    async def kill():
        for instance in clusters.instances:
            if instance.address in addresses:
                instance.kill()

    between_trips.append(kill)
    page = await farm.feed(KEYS, limit=LIMIT)
    assert page.unavailable == lost
    assert [event.key for event in page.events] == [key for key in KEYS[::-1] if key not in lost][:LIMIT]
