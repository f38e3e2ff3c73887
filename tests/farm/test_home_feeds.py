"""Every combination of a home feed's fields against a plain model, on replicas that differ."""

import itertools
import random
from collections import Counter

import pytest

from roshi import Cursor, Event, Farm, InputError, UnavailableError
from roshi.errors import AnswerTooLargeError
from roshi.events import FLOOR, Window, order
from roshi.farm.cache import source
from roshi.farm.reading import filters
from roshi.farm.reading.lists import FeedLimits
from roshi.farm.reading.scores import scores
from roshi.feeds import Feed
from roshi.metrics import CACHE_HITS
from tests.harness import home
from tests.harness.partial import write_without

AUTHORS = [b"%d" % n for n in range(8)]
POSTS, MEMBERS = [b"posts:" + author for author in AUTHORS], [b"m%d" % n for n in range(14)]
FIELDS = {
    "keys": POSTS[:4],
    "keys_from": b"follows",
    "except_from": [b"mutes", b"blocks"],
    "max_per_key": 3,
    "hide_from": [b"hidden", b"seen"],
    "distinct": True,
    "since": 3,
}


@pytest.fixture(scope="module")
def idle_clusters(module_lab):
    return module_lab.clusters(2, 1, 2)


@pytest.fixture
def clusters(idle_clusters):
    for instance in idle_clusters.instances:
        instance.client.flushall()
    return idle_clusters


class Writes:
    """Each write misses one cluster, or none. `live` is what a read must give."""

    def __init__(self, farm, clusters, rng):
        self._farm, self._clusters, self._rng, self._states = farm, clusters, rng, {}

    async def some(self, count):
        rng = self._rng
        for _ in range(count):
            key = rng.choice(
                [*POSTS, *POSTS, b"follows", b"follows", b"mutes", b"blocks", b"hidden", b"seen"]
            )
            names, size = (
                (AUTHORS, 5) if key == b"follows" else (MEMBERS, 6) if key in POSTS else (MEMBERS, 1)
            )
            names = AUTHORS if key in (b"mutes", b"blocks") else names
            deleted = rng.random() < 0.3
            events = [Event(key, rng.randrange(12), member) for member in rng.sample(names, size)]
            events = [Event(key, rng.randrange(4), FLOOR)] if deleted and rng.random() < 0.2 else events
            await write_without(self._farm, rng.choice([*self._clusters, []]), events, deleted)
            for _, score, member in events:
                self._states[key, member] = max((score, deleted), self._states.get((key, member), (-1,)))

    @property
    def live(self):
        return {
            (key, member): score
            for (key, member), (score, deleted) in self._states.items()
            if not deleted and score > self._states.get((key, FLOOR), (-1,))[0]
        }


def combinations(rng):
    for count in range(1, len(FIELDS) + 1):
        for names in itertools.combinations(FIELDS, count):
            if "keys_from" in names or ("keys" in names and "except_from" not in names):
                fields = {name: FIELDS[name] for name in names}
                fields |= {"key_prefix": b"posts:"} if "keys_from" in fields else {}
                fields |= {"max_per_key": rng.choice([1, 3, 3, 6, 2**70])} if "max_per_key" in fields else {}
                yield fields | ({"until": 10} if rng.random() < 0.5 else {})


async def page_through(farm, fields, size, forward, max_rows):
    """The timeline, newest first. Only the limit on rows may make a page short that is not the last."""
    options = {name: value for name, value in fields.items() if name not in ("since", "until")}
    feed, bounds = Feed(**{"keys": []} | options), Window().between(fields.get("since"), fields.get("until"))
    window, events = (
        bounds._replace(after=bounds.after or Cursor(-1), oldest_first=True) if forward else bounds,
        [],
    )
    for _ in range(500):
        page = await farm._coordinator.reader.page(
            feed, bounds, window, 0, size, FeedLimits(None, 99, max_rows)
        )
        assert (page.degraded, page.unavailable, bool(page.rest) and max_rows > 1_000) == (False, [], False)
        events = page.events + events if forward else events + page.events
        if page.rest:
            window = window._replace(**{"after" if forward else "before": page.rest})
        elif len(page.events) == size:
            window = window.past(page.events[0 if forward else -1])
        else:
            return events
    raise AssertionError("the pages do not end")


@pytest.mark.parametrize("limits", ["usual", "few rows at once", "few rows looked at"])
@pytest.mark.parametrize("cache_bytes", [0, 2**20], ids=["direct", "cached"])
async def test_pages_are_cuts_of_the_models_timeline(clusters, monkeypatch, limits, cache_bytes):
    rng, max_rows = random.Random(f"{limits}{cache_bytes}"), 6 if limits == "few rows looked at" else 100_000
    if limits == "few rows at once":
        monkeypatch.setattr(filters, "MAX_ROWS_AT_ONCE", 5)
        monkeypatch.setattr(source, "DEPTHS", (2, 4))
    if limits != "usual":
        monkeypatch.setattr("roshi.farm.reading.source.FEW_KEYS", 0)
        monkeypatch.setattr("roshi.farm.reading.source.FEW_PAIRS", 0)
    async with Farm.connect(
        str(clusters), init=True, repair_strategy="NoRepairs", cache_bytes=cache_bytes
    ) as farm:
        writes, lengths = Writes(farm, clusters, rng), []
        await writes.some(40)
        for fields in combinations(rng):
            await writes.some(1)
            lengths.append(len(expected := home.timeline(writes.live, **fields)))
            for forward in (False, True):
                size = rng.choice([2, 3, 7, 50] if len(expected) > 8 else [1, 2, 3])
                assert await page_through(farm, fields, size, forward, max_rows) == expected, (fields, size)
            after, limit = Cursor(rng.randrange(12), rng.choice(MEMBERS)), rng.choice([None, 4])
            newer = [event for event in expected if order(event) >= after]
            counted = await farm.count(**{"distinct": False} | fields, after=after, limit=limit)
            assert counted.total == len(newer[:limit])
            if limit is None:
                assert {k: n for k, n in counted.counts.items() if n} == Counter(e.key for e in newer)
        assert sorted(lengths)[len(lengths) // 2] > 4
        assert bool(farm._coordinator.metrics.cells[CACHE_HITS]) == bool(cache_bytes)


@pytest.mark.parametrize("field", ["keys_from", "except_from", "hide_from"])
async def test_a_list_that_is_unavailable_fails_the_feed_and_a_degraded_one_needs_partial(clusters, field):
    fields = {"keys": ["posts"], "keys_from": "follows", field: "list"}
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert([("posts", 1, "m")])
        nodes = {node.address for node in farm._coordinator.routes.current().route(b"list").nodes}
        first, *others = (instance for instance in clusters.instances if instance.address in nodes)
        for instance in others:
            instance.client.set("list+", "foreign")
        for read in (farm.feed, farm.count) if field != "keys_from" else ():
            with pytest.raises(UnavailableError, match=r"partial .* no read quorum for key 'list'"):
                await read(**fields)
        page = await farm.feed(**fields, partial=field != "keys_from")
        assert (page.events, page.degraded) == ([Event(b"posts", 1, b"m")], True)
        first.client.set("list+", "foreign")
        for read in (farm.feed, farm.count):
            with pytest.raises(UnavailableError, match="'list'"):
                await read(**fields, partial=True)


async def test_a_count_that_would_look_at_too_many_rows_is_refused(clusters):
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert([("posts", n, n) for n in range(30)])
        feed, everything = Feed([b"posts"], distinct=True), Window()
        with pytest.raises(InputError, match="more than 10 rows"):
            await farm._coordinator.reader.count_feed(
                feed, everything, everything, None, FeedLimits(None, 9, 10)
            )


async def page_of(farm, feed, limit, window=Window(), **limits):  # noqa: B008
    return await farm._coordinator.reader.page(feed, Window(), window, 0, limit, FeedLimits(**limits))


@pytest.mark.parametrize("most", [150, 10**9])
@pytest.mark.parametrize("window", [Window(), Window(Cursor(120)), Window(None, Cursor(120), True)])
async def test_a_large_max_per_key_does_not_make_a_page_read_whole_keys(clusters, most, window):
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert((key, n, n) for key in POSTS for n in range(200))
        page = await page_of(farm, Feed(POSTS, max_per_key=most), 20, window, max_rows_looked_at=300)
        assert page == await page_of(farm, Feed(POSTS), 20, window)


async def test_only_a_filters_page_must_fit_in_an_answer_and_it_stops_once_that_does_not(
    clusters, monkeypatch
):
    monkeypatch.setattr(filters, "MAX_ROWS_PER_ROUND", 5)
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert((key, n, b"%b%0992d" % (key, n)) for key in POSTS for n in range(50))
        assert len((await page_of(farm, Feed(POSTS, max_per_key=5), 3, max_bytes=10_000)).events) == 3
        real, rounds = filters.Filter._read_round, []
        monkeypatch.setattr(filters.Filter, "_read_round", lambda *given: rounds.append(1) or real(*given))
        with pytest.raises(AnswerTooLargeError):
            await page_of(farm, Feed(POSTS, distinct=True), 400, max_bytes=10_000)
        assert len(rounds) == 3


async def test_far_down_a_feed_only_the_keys_that_hold_a_member_are_looked_up(clusters, monkeypatch):
    keys, looked_up, real = [b"%d" % n for n in range(200)], [], scores
    monkeypatch.setattr(filters, "MAX_ROWS_AT_ONCE", 600)
    monkeypatch.setattr("roshi.farm.reading.source.scores", lambda r, p: looked_up.extend(p) or real(r, p))
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert((key, n, b"%b.%d" % (key, n)) for key in keys for n in range(5))
        await farm.insert([(b"0", 1.5, b"99.0")])
        page = await farm.feed(keys, distinct=True, before=Cursor(1), limit=2)
        assert ([event.member for event in page.events], len(looked_up)) == ([b"98.0", b"97.0"], 4)
