"""Small requests that share calls must get what each would have got alone."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from roshi import Event, Farm, Selection
from roshi import metrics as names
from roshi.errors import InputError, QuorumError, UnavailableError
from roshi.events import FLOOR
from roshi.farm.routing import batching
from roshi.farm.routing.batching import MAX_BATCH_REQUESTS, Batches
from tests.harness.programs import run
from tests.harness.waiting import eventually

MANY = 100
EVENTS = [Event(b"k%d" % n, n, b"m") for n in range(MANY)]


def at_once(calls):
    return asyncio.gather(*calls, return_exceptions=True)


def calls_of(instance, command):
    return instance.client.info("commandstats").get(f"cmdstat_{command}", {"calls": 0})["calls"]


async def test_each_request_gets_its_own_answer_and_is_counted_once(lab):
    clusters = lab.clusters(1, 2, 1)
    async with Farm.connect(str(clusters), init=True) as farm:
        await asyncio.gather(*(farm.insert([event]) for event in EVENTS))
        await farm.drain()
        assert calls_of(clusters[0][0], "exists") < MANY / 2, "a job looks for tombstones once"
        await asyncio.gather(*(farm.delete([event]) for event in EVENTS[::2]))
        pages = await asyncio.gather(*(farm.select(event.key) for event in 2 * EVENTS))
        assert pages == [Selection({e.key: [e] if e.score % 2 else []}, False, []) for e in 2 * EVENTS]
        assert len({id(*page.records.values()) for page in pages}) == len(pages)
        found = await asyncio.gather(*(farm.lookup([(e.key, e.member)]) for e in EVENTS))
        assert [each.scores for each in found] == [[e.score if e.score % 2 else None] for e in EVENTS]
        cells = farm._coordinator.metrics.cells
        assert cells[names.SELECT_CALLS] == cells[names.SELECT_KEYS] == 3 * MANY
        assert (cells[names.INSERT.calls], cells[names.DELETE.calls]) == (MANY, MANY / 2)


async def test_selects_with_other_options_get_their_own_pages(lab):
    events = [Event(b"k", score, b"m%d" % score) for score in range(9, -1, -1)]
    options = [(offset, limit, until) for offset in (0, 1) for limit in (0, 1, 3) for until in (5, 10)] * 5
    async with Farm.connect(str(lab.clusters(1)), init=True) as farm:
        await farm.insert(events)
        pages = await asyncio.gather(*(farm.select("k", offset=o, limit=n, until=u) for o, n, u in options))
    assert [page.records[b"k"] for page in pages] == [events[10 - u :][o : o + n] for o, n, u in options]


async def test_a_bad_request_fails_alone(lab):
    clusters = lab.clusters(1, 1, 1)
    run("init", "--redis", clusters)
    run("policy", "set", "soon:", "--redis", clusters, "--max-ahead", "1h", "--yes")
    for instance in clusters.instances:
        instance.client.set("text+", "not a set")
    bad = {Event(b"text", 1, b"m"): QuorumError, Event(b"soon:", 1000 * time.time(), b"m"): InputError}
    async with Farm.connect(str(clusters), init=True) as farm:
        for event, error in (*bad.items(), (Event(b"k", 1, FLOOR), InputError)):
            outcomes = await at_once(farm.insert([e]) for e in [*EVENTS[:20], event, *EVENTS[20:]])
            assert [(n, type(o)) for n, o in enumerate(outcomes) if isinstance(o, Exception)] == [(20, error)]
        keys = [e.key for e in EVENTS]
        pages = await at_once(farm.select(key) for key in [*keys[:20], b"text", *keys[20:]])
        assert isinstance(pages.pop(20), UnavailableError)
        assert pages == [Selection({e.key: [e]}, False, []) for e in EVENTS]
    assert not any(instance.client.exists("soon:+", "k+") for instance in clusters.instances)


async def test_no_request_hides_a_missing_quorum(lab):
    clusters = lab.clusters(1, 1, 1)
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert(EVENTS)
        await farm.drain()
        for instance in clusters.instances[:2]:
            instance.kill()
        assert set(map(type, await at_once(farm.insert([e]) for e in EVENTS))) == {QuorumError}
        assert all(page.degraded for page in await at_once(farm.select(e.key) for e in EVENTS))
        assert all(each.degraded for each in await at_once(farm.lookup([(e.key, "m")]) for e in EVENTS))


@pytest.fixture
def one_route(monkeypatch):
    """Routes on which every request is batched."""
    monkeypatch.setattr(batching, "MAX_UNBATCHED", 0)
    return SimpleNamespace(current=lambda: SimpleNamespace(route=lambda key: "route"))


class Work:
    """Holds each batch until it is released."""

    def __init__(self):
        self.begun, self.released = [], asyncio.Event()

    async def __call__(self, items, requests):
        self.begun.append([*items])
        await self.released.wait()
        return items


async def test_a_request_never_joins_a_batch_that_has_begun_nor_waits_for_one_that_hangs(one_route):
    batches = Batches(one_route, work := Work())
    first = asyncio.ensure_future(batches.run(b"key", [1]))
    await eventually(lambda: work.begun)
    second = asyncio.ensure_future(batches.run(b"key", [2]))
    await eventually(lambda: len(work.begun) == 2)
    work.released.set()
    assert (await first, await second) == ([1], [2])


@pytest.mark.parametrize("begun", [False, True])
@pytest.mark.parametrize("victim", [0, 1])
async def test_a_cancelled_request_strands_no_other(one_route, victim, begun):
    batches = Batches(one_route, work := Work())

    async def request(item):
        return await batches.run(b"key", [item])

    tasks = [asyncio.create_task(request(n)) for n in range(MAX_BATCH_REQUESTS + 1)]
    await (eventually(lambda: work.begun) if begun else asyncio.sleep(0))
    tasks.pop(victim).cancel()
    work.released.set()
    *same_batch, next_batch = await asyncio.gather(*tasks)
    batch = [*range(MAX_BATCH_REQUESTS)]
    assert same_batch == ([batch] * (MAX_BATCH_REQUESTS - 1) if victim else [[n] for n in batch[1:]])
    assert next_batch == [MAX_BATCH_REQUESTS]
