"""Small requests that share calls must get what each would have got alone."""

import asyncio
import time

import pytest

from roshi import Event, Farm, Selection
from roshi import metrics as names
from roshi.errors import InputError, QuorumError, UnavailableError
from roshi.events import FLOOR
from roshi.farm.reading import attempt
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
        assert calls_of(clusters[0][0], "xadd") < MANY / 2, "the writes of one turn share an entry"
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


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_each_write_of_a_batch_hears_only_of_its_own_events(lab, size):
    async with Farm.connect(str(lab.clusters(*[1] * size)), init=True, max_size=1) as farm:
        await farm.insert([("full", 1, "old")])
        await farm.clear([("cleared", 5)])
        await farm.drain()
        events = [
            ("new", 1, "m"),
            ("full", 2, "m"),
            ("cleared", 1, "m"),
            ("cleared", 6, "m"),
            ("full", 3, "n"),
            ("full", 3, "n"),
            ("cleared", 1, "m"),
        ]
        written = await asyncio.gather(*(farm.insert([event]) for event in events))
    assert [each.ignored for each in written] == [0, 0, 1, 0, 0, 0, 1]
    assert [each.dropped for each in written] == [0, 1, 0, 0, 1, 0, 0]


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_a_value_of_another_type_changes_no_other_count(lab, size):
    clusters = lab.clusters(*[1] * size)
    async with Farm.connect(str(clusters), init=True, max_size=1) as farm:
        await farm.insert([("full", 1, "old")])
        await farm.clear([("cleared", 5)])
        await farm.drain()
        for instance in clusters.instances:
            instance.client.set("text+", "not a set")
        events = [("cleared", 1, "m"), ("text", 1, "m"), ("full", 2, "m"), ("cleared", 2, "n")]
        written = await at_once(farm.insert([event]) for event in events)
        assert "WRONGTYPE" in str(written.pop(1))
        assert [(each.ignored, each.dropped) for each in written] == [(1, 0), (0, 1), (1, 0)]
        deleted = await at_once(farm.delete([event]) for event in events)
        assert "WRONGTYPE" in str(deleted.pop(1))
        assert [each.ignored for each in deleted] == [1, 0, 1]


async def test_a_value_of_another_type_on_one_replica_makes_no_other_write_wait_for_a_slow_one(lab):
    first, second, third = lab.clusters(1, 1, 1).instances
    slow = lab.proxy(third)
    spelt = f"{first.address};{second.address};{slow.address}"
    async with Farm.connect(spelt, init=True, max_size=1, timeout_s=20) as farm:
        await farm.insert([("text", 1, "old")])
        await farm.drain()
        first.client.set("text+", "not a set")
        slow.flowing.clear()
        text, other = (asyncio.create_task(farm.insert([(key, 2, "m")])) for key in ("text", "other"))
        done, _ = await asyncio.wait([text, other], timeout=3, return_when=asyncio.FIRST_COMPLETED)
        slow.flowing.set()
        assert ((await text).dropped, done) == (1, {other})


async def test_a_key_that_replicas_differ_on_sends_only_its_own_request_the_long_way(lab):
    clusters = lab.clusters(1, 1)
    async with Farm.connect(str(clusters), init=True, read_strategy="SendAllReadAll") as farm:
        await farm.insert(EVENTS[:20])
        await farm.drain()
        clusters[0][0].client.delete("k7+")
        pages = await asyncio.gather(*(farm.select(event.key) for event in EVENTS[:20]))
        assert pages == [Selection({event.key: [event]}, False, []) for event in EVENTS[:20]]
        assert calls_of(clusters[1][0], "zrevrange") < 25
    assert clusters.contents()[0] == clusters.contents()[1]


async def test_an_error_in_a_batch_reaches_its_requests(lab, monkeypatch):
    async with Farm.connect(str(lab.clusters(1)), init=True) as farm:
        for step in ("query", "answers"):
            with monkeypatch.context() as patch:
                patch.setattr(attempt._Pages, step, lambda *_: 1 / 0)
                assert set(map(type, await at_once(farm.select(e.key) for e in EVENTS))) == {
                    ZeroDivisionError
                }
        assert farm._coordinator._batches.jobs == 0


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


@pytest.mark.parametrize("sent", [False, True])
@pytest.mark.parametrize("victim", [0, 1])
async def test_a_cancelled_request_strands_no_other(lab, victim, sent):
    proxy = lab.proxy(lab.instance())
    async with Farm.connect(proxy.address, init=True, timeout_s=20) as farm:
        await farm.insert(EVENTS)
        proxy.flowing.clear()
        tasks = {event: asyncio.create_task(farm.select(event.key)) for event in EVENTS}
        for _ in range(5 if sent else 1):
            await asyncio.sleep(0)
        tasks.pop(EVENTS[victim]).cancel()
        proxy.flowing.set()
        assert await asyncio.gather(*tasks.values()) == [Selection({e.key: [e]}, False, []) for e in tasks]


async def test_a_request_never_joins_a_call_that_was_sent_before_it(lab):
    instance = lab.instance()
    proxy = lab.proxy(instance)
    async with Farm.connect(proxy.address, init=True, timeout_s=20) as farm:
        reads = instance.calls("zrevrange")
        proxy.delay_s = 0.2
        first = asyncio.create_task(farm.select("k"))
        await eventually(lambda: instance.calls("zrevrange") > reads)
        instance.client.zadd("k+", {"m": 1})
        second = await farm.select("k")
        assert ((await first).records["k"], second.records["k"]) == ([], [Event(b"k", 1, b"m")])


async def test_crowds_of_one_size_still_ask_the_replicas_in_rotation(lab):
    clusters = lab.clusters(1, 1, 1)
    async with Farm.connect(str(clusters), init=True, read_strategy="SendQuorumReadQuorum") as farm:
        before = [instance.calls("zrevrange") for instance in clusters.instances]
        for _ in range(30):
            await asyncio.gather(*(farm.select(event.key) for event in EVENTS[:3]))
    for instance, calls in zip(clusters.instances, before, strict=True):
        assert instance.calls("zrevrange") - calls > 20
