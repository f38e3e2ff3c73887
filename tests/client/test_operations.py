"""Ranges, counts, lookups and clears, through each of the three ways in."""

import asyncio
import inspect
from datetime import UTC, datetime

import pytest

from roshi import AsyncClient, Client, Cursor, Farm, InputError


def at(score):
    return datetime.fromtimestamp(score, UTC)


class Caller:
    """Awaits any of the three, and puts a prefix of its own before the tests' keys."""

    def __init__(self, target, prefix):
        self._target, self.a, self.b = target, prefix + b"a", prefix + b"\xff"

    def __getattr__(self, name):
        method = getattr(self._target, name)
        if inspect.iscoroutinefunction(method):
            return method
        return lambda *arguments, **options: asyncio.to_thread(method, *arguments, **options)


@pytest.fixture(params=["Client", "AsyncClient", "Farm"])
async def it(request, server, clusters):
    """`a` holds the scores 1 to 5, each as its own member, and `b` the score 3."""
    async with (
        AsyncClient(server.url, max_events=1) as awaited,
        Farm.connect(str(clusters), init=True, timeout_s=10) as farm,
    ):
        with Client(server.url, max_events=1) as plain:
            target = {"Client": plain, "AsyncClient": awaited, "Farm": farm}[request.param]
            it = Caller(target, request.node.name.encode())
            await it.insert([(it.b, 3, b"\xfe"), *((it.a, score, score) for score in range(1, 6))])
            yield it


def scores(events):
    return [event.score for event in events]


async def test_a_range_includes_since_and_leaves_out_until(it):
    assert scores((await it.select(it.a, since=2, until=at(5), offset=1)).records[it.a]) == [3, 2]
    assert scores((await it.feed([it.a, it.b], since=at(3), until=5)).events) == [4, 3, 3]
    assert scores((await it.feed(it.a, since=2, before=Cursor(4))).events) == [3, 2]
    assert scores((await it.feed(it.a, since=3, after=Cursor(2), limit=2)).events) == [4, 3]
    assert (await it.feed(it.a, since=0, until=0)).events == []


async def test_counts(it):
    assert (await it.count([it.a, it.b, "none"])).counts == {it.a: 5, it.b: 1, b"none": 0}
    found = [
        (await it.count(it.a, **options)).counts[it.a]
        for options in ({"limit": 2}, {"since": at(2), "until": 5}, {"after": Cursor(at(2)), "since": 1})
    ]
    assert found == [2, 3, 4]


async def test_lookups(it):
    await it.delete([(it.a, 2, 2)])
    await it.insert([(it.a, 0, "zero")])
    found = await it.lookup(
        [(it.a, 5), (it.a, 2), {"key": it.b, "member": b"\xfe"}, ("none", 5), (it.a, "zero")]
    )
    assert found.scores == [5, None, 3, None, 0] and found.scores[-3:-1] == [3, None]
    assert (found.degraded, found.unavailable, len((await it.lookup([])).scores)) == (False, [], 0)


async def test_a_clear_erases_up_to_its_score_for_good(it):
    assert await it.clear([(it.a, at(3)), {"key": it.b, "score": 3}]) == 2
    await it.insert([(it.a, 3, "late")])
    assert scores((await it.feed([it.a, it.b])).events) == [5, 4]


async def test_bad_arguments_name_their_cause_and_change_nothing(it):
    for call, cause in (
        (lambda: it.count(it.a, since=datetime(2025, 1, 1)), "since: a datetime needs a time zone"),
        (lambda: it.select(it.a, until="5"), "until: score must be a number"),
        (lambda: it.count(it.a, limit=-1), "limit must be an integer, 0 or more"),
        (lambda: it.count(it.a, after=5), "after"),
        (lambda: it.lookup([(it.a, 1, 1)]), r"pair 0: must be \(key, member\)"),
        (lambda: it.clear([(it.a, 9), (it.b, None)]), "floor 1: score must be a number"),
        (lambda: it.clear(it.a), r"\[\(key, score\)\]"),
    ):
        with pytest.raises(InputError, match=cause):
            await call()
    assert (await it.count(it.a)).counts[it.a] == 5


def test_paging_ends_at_a_range_in_both_directions(client):
    client.insert(("paged", score, score) for score in range(10))
    bounds = {"since": at(2), "until": 8, "page_size": 2}
    assert scores(client.iter_feed("paged", **bounds)) == [7, 6, 5, 4, 3, 2]
    assert scores(client.iter_feed("paged", after=Cursor(0), **bounds)) == [2, 3, 4, 5, 6, 7]
