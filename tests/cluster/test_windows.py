"""The read scripts against a sort in Python: windows, cursors among equal scores, and what they cost."""

import asyncio
import itertools
import random

import pytest

from roshi import Cursor, Event
from roshi.cluster.reads import SPARE_ROWS
from roshi.errors import AnswerTooLargeError
from roshi.events import Window, order
from roshi.farm.reading import attempt
from roshi.pool.connections.link import Link

MIB = 2**20


@pytest.fixture
def reader(farm):
    return farm._coordinator.reader


def store(instance, events):
    pipeline = instance.client.pipeline(transaction=False)
    for key, score, member in events:
        pipeline.zadd(key + b"+", {member: score})
    pipeline.execute()
    return sorted(events, key=order, reverse=True)


def bytes_sent(instance):
    return instance.client.info("stats")["total_net_output_bytes"]


async def test_every_window_gives_what_a_sort_gives(reader, instance):
    """Few scores, so that most cursors lie among equal ones, and members that differ only far in."""
    rng, keys = random.Random(1), [b"a", b"b", b"c"]
    members = [b"x" * rng.randrange(150) + bytes([rng.randrange(256)]) + b"y" * n for n in range(200)]
    events = store(instance, [Event(key, rng.randrange(6), member) for key in keys for member in members])

    def cursor():
        event = rng.choice(events)
        return rng.choice([None, Cursor(event.score), Cursor.below(event), Cursor.above(event)])

    for _ in range(150):
        some, limit = rng.sample(keys, rng.randint(1, 3)), rng.choice([1, 5, 150, 600])
        window = Window(cursor(), cursor())
        inside = [event for event in events if event.key in some and window.holds(event)]
        pages = {key: [event for event in inside if event.key == key][:limit] for key in some}
        assert (await reader.select(some, window, 0, limit))[0] == pages
        assert (await reader.count(some, window, limit))[0] == {key: len(pages[key]) for key in some}
        assert (await reader.feed(some, window, 0, limit))[0] == inside[:limit]
        assert (await reader.feed(some, window._replace(oldest_first=True), 0, limit))[0] == inside[-limit:]


@pytest.mark.parametrize("ties", range(1, SPARE_ROWS + 4))
async def test_pages_from_every_cursor_among_a_few_equal_scores(reader, instance, ties, monkeypatch):
    monkeypatch.setattr(attempt._LongTies, "add", lambda *_: None)  # so that each tries plain commands
    keys = [b"a", b"b"]
    events = store(instance, [Event(key, n // ties, b"%02d" % n) for key in keys for n in range(3 * ties)])
    cursors = [side(event) for event in events for side in (Cursor.below, Cursor.above)]
    for cursor, limit in itertools.product(cursors, (1, 2, 5)):
        older, newer = Window(cursor), Window(None, cursor, True)
        assert (await reader.feed(keys, older, 0, limit))[0] == list(filter(older.holds, events))[:limit]
        assert (await reader.feed(keys, newer, 0, limit))[0] == list(filter(newer.holds, events))[-limit:]


@pytest.mark.parametrize(("ties", "tried_in_vain", "scripts"), [(SPARE_ROWS, 0, 0), (100, 1, 18)])
async def test_paging_needs_a_script_only_among_many_equal_scores(
    reader, instance, ties, tried_in_vain, scripts
):
    events = store(instance, [Event(b"k", n // ties, b"%02d" % n) for n in range(90)])
    instance.client.config_resetstat()
    for start in range(5, 91, 5):
        page, _, _ = await reader.feed([b"k"], Window(Cursor.below(events[start - 1])), 0, 5)
        assert page == events[start : start + 5]
    assert instance.calls("zrevrangebyscore") == 18 - scripts + tried_in_vain
    assert instance.calls("zcount") == 2 * scripts


async def test_a_narrow_range_moves_only_its_own_rows(reader, instance):
    keys = [b"a", b"b"]
    store(instance, [Event(key, n, b"%0100d" % n) for key in keys for n in range(2_000)])
    before, window = bytes_sent(instance), Window().between(1_000, 1_002)
    for limit in (500, 2_000):
        assert [len(page) for page in (await reader.select(keys, window, 0, limit))[0].values()] == [2, 2]
        for oldest_first in (False, True):
            assert (
                len((await reader.feed(keys, window._replace(oldest_first=oldest_first), 0, limit))[0]) == 4
            )
    assert bytes_sent(instance) - before < 10_000


async def test_a_poll_that_finds_nothing_costs_one_command_a_key(reader, instance):
    events = store(instance, [Event(b"%d" % n, n, b"m") for n in range(100)])
    keys = [event.key for event in events]
    instance.client.config_resetstat()
    assert (await reader.feed(keys, Window(None, Cursor.above(events[0]), True), 0, 20))[0] == []
    assert 100 <= sum(map(instance.calls, ["zcount", "zrange", "zrangebyscore"])) < 110


@pytest.mark.parametrize("keys", [1, 40, 400])
async def test_large_members(farm, reader, instance, keys):
    """24 MiB, behind a few short members that say nothing of the others' size."""
    large = [Event(b"%d" % (n % keys), n, b"%06d" % n * 10_000) for n in range(400)]
    events = store(instance, large + [Event(b"0", score, b"%d" % score) for score in (-2, -1, 500, 501)])
    names, cursor = [b"%d" % n for n in range(keys)], Cursor(999, b"m")
    for read, window in [
        (reader.select, Window()),
        (reader.select, Window(cursor)),
        (reader.feed, Window()),
        (reader.feed, Window(oldest_first=True)),
    ]:
        before = bytes_sent(instance)
        with pytest.raises(AnswerTooLargeError):
            await read(names, window, 0, 404 // keys + 1 if read == reader.select else 404, MIB)
        running = [task.get_coro().__qualname__ for task in asyncio.all_tasks()]
        assert "TimelineReader.events" not in running  # a read that has failed asks for no more
        await farm._coordinator.drain()
        assert bytes_sent(instance) - before < 4 * MIB
    assert (await reader.feed(names, Window(), 300, 10, MIB))[0] == events[300:310]
    instance.client.config_resetstat()
    assert (await reader.feed(names, Window(), 0, 404))[0] == events
    assert instance.calls("evalsha") < 60
    records, _, _ = await reader.select(names, Window(), 0, 600, 25 * MIB)
    assert records == {key: [event for event in events if event.key == key] for key in names}


async def test_an_answer_may_have_exactly_its_bytes(reader, instance):
    events = store(instance, [Event(b"k", n, b"%010d" % n) for n in range(20)])
    assert (await reader.select([b"k"], Window(), 5, 10, 100))[0] == {b"k": events[5:15]}
    with pytest.raises(AnswerTooLargeError, match="99 bytes"):
        await reader.select([b"k"], Window(), 5, 10, 99)


@pytest.mark.parametrize("read", ["feed", "select"])
@pytest.mark.parametrize("cursors", [1, 50], ids=["in one batch", "each in its own"])
async def test_reads_of_large_members_do_not_pile_up_in_one_call(
    reader, instance, read, cursors, monkeypatch
):
    keys = [b"k%d" % n for n in range(25)]
    stored = {key: store(instance, [Event(key, n, b"%06d" % n * 10_000) for n in range(10)]) for key in keys}
    sizes, receive = [], Link._receive

    def measure(link, call, reply):
        if call.jobs and type(reply) is list:
            sizes.append(sum(len(part) for part in reply if type(part) is bytes))
        receive(link, call, reply)

    monkeypatch.setattr(Link, "_receive", measure)
    monkeypatch.setattr(attempt._LongTies, "__contains__", lambda *_: True)  # so that the script reads them
    windows = [Window(Cursor(99 + n % cursors, b"m")) for n in range(50)]
    reads = [
        getattr(reader, read)([key], window, 0, 10) for key, window in zip(2 * keys, windows, strict=True)
    ]
    for key, (found, _, _) in zip(2 * keys, await asyncio.gather(*reads), strict=True):
        assert found in (stored[key], {key: stored[key]})
    assert MIB < max(sizes) < 10 * MIB
