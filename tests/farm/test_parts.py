"""Filters, groups and removes by the parts of a member, against a plain model, on replicas that differ."""

import asyncio
import gc
import random

import pytest

from roshi import Cursor, Event, Farm, InputError, UnavailableError
from roshi.errors import AnswerTooLargeError
from roshi.events import FLOOR, Window
from roshi.farm import removal
from roshi.farm.cache import source as cached
from roshi.farm.reading import filters, source
from roshi.farm.reading.lists import FeedLimits
from roshi.farm.reading.tallies import Agreeing
from roshi.feeds import Feed
from roshi.groups import Grouping
from roshi.metrics import CACHE_HITS
from roshi.parts import parse_parts
from tests.harness import home
from tests.harness.partial import write_without

PARTS = "verb/object/actor"
VALUES = {
    "verb": [b"like", b"repost", b"follow"],
    "object": [b"p1", b"p2", b"p3", b""],
    "actor": [b"bo", b"cy", b"di", b"a/b", b""],
}
INBOXES = [b"inbox:%d" % n for n in range(4)]
LISTS = {b"blocks": "actor", b"mutes": "actor", b"gone": "object"}
BY_POST = {"parts": PARTS, "group_by": ["verb", "object"]}


@pytest.fixture(scope="module")
def idle_clusters(module_lab):
    return module_lab.clusters(2, 1, 2)


@pytest.fixture
def clusters(idle_clusters):
    for instance in idle_clusters.instances:
        instance.client.flushall()
    return idle_clusters


@pytest.fixture
async def farm(clusters):
    async with Farm.connect(str(clusters), init=True, repair_strategy="NoRepairs") as farm:
        yield farm


class World:
    """Random writes, of which each misses one cluster or none, and the model's account of them."""

    def __init__(self, farm, clusters, rng):
        self._farm, self._clusters, self._rng, self._states = farm, clusters, rng, {}

    def member(self):
        return b"/".join(map(self._rng.choice, VALUES.values())).rstrip(b"/")  # so some lack parts

    async def write(self, count):
        rng = self._rng
        for _ in range(count):
            key = rng.choice([*INBOXES, *INBOXES, INBOXES[0], b"unread", b"unread", b"follows", *LISTS])
            if key in LISTS:
                members, deleted = [rng.choice(VALUES[LISTS[key]])], rng.random() < 0.6
            elif key == b"follows":
                members, deleted = [b"%d" % n for n in rng.sample(range(4), 2)], rng.random() < 0.2
            else:
                members, deleted = [self.member() for _ in range(8)], rng.random() < 0.25
            events = [Event(key, rng.randrange(40), member) for member in members]
            if deleted and rng.random() < 0.2:
                events = [Event(key, rng.randrange(6), FLOOR)]
            await write_without(self._farm, rng.choice([*self._clusters, []]), events, deleted)
            self.note(events, deleted)

    def note(self, events, deleted):
        for key, score, member in events:
            self._states[key, member] = max((score, deleted), self._states.get((key, member), (-1,)))

    @property
    def live(self):
        return {
            (key, member): score
            for (key, member), (score, deleted) in self._states.items()
            if not deleted and score > self._states.get((key, FLOOR), (-1,))[0]
        }

    def some_of(self, choices):
        return {name: value for name, value in choices.items() if self._rng.random() < 0.35}

    def match(self):
        rng = self._rng
        where = self.some_of({name: rng.sample(values, 2) for name, values in VALUES.items()})
        bounds = self.some_of({"since": rng.randrange(15), "until": rng.randrange(25, 40)})
        return {"parts": PARTS, "where": where, **bounds}

    def feed(self):
        rng = self._rng
        keys = rng.choice(
            [{"keys": INBOXES[:1]}] * 2
            + [{"keys": INBOXES}, {"keys_from": b"follows", "key_prefix": b"inbox:"}]
        )
        hide = self.some_of({"actor": [b"blocks", b"mutes"], "object": [b"gone"]})
        others = self.some_of(
            {"max_per_key": rng.choice([4, 15]), "distinct": True, "hide_from": [b"unread"]}
        )
        return {**keys, **self.match(), "hide": hide, **others}


async def all_events(farm, size, forward, fields):
    events, cursor = [], {"after": Cursor(-1)} if forward else {}
    while page := (await farm.feed(**fields, **cursor, limit=size)).events:
        events = page + events if forward else events + page
        cursor = {"after": Cursor.above(page[0])} if forward else {"before": Cursor.below(page[-1])}
    return events


async def all_groups(farm, size, fields):
    found, before = [], None
    while True:
        page = await farm.groups(**fields, limit=size, before=before)
        found += [(group.group, group.count, group.unread, group.events) for group in page.groups]
        if not (before := page.older):
            return found
        assert len(page.groups) == size


@pytest.mark.parametrize("limits", ["usual", "small"])
@pytest.mark.parametrize("cache_bytes", [0, 2**20], ids=["direct", "cached"])
async def test_filters_groups_and_removes_follow_the_model(clusters, monkeypatch, limits, cache_bytes):
    rng = random.Random(f"{limits} {cache_bytes}")
    monkeypatch.setattr(cached, "MIN_ROWS_OF_WHOLE_SCAN", 1)
    if limits == "small":
        monkeypatch.setattr(filters, "MAX_ROWS_PER_ROUND", 9)
        monkeypatch.setattr(filters, "MAX_ROWS_AT_ONCE", 12)
        monkeypatch.setattr(source, "FEW_MEMBERS", 2)
        monkeypatch.setattr(removal, "MAX_ROWS_PER_PAGE", 4)
    settings = {"init": True, "repair_strategy": "NoRepairs", "cache_bytes": cache_bytes}
    async with Farm.connect(str(clusters), **settings) as farm:
        world, sizes, removed = World(farm, clusters, rng), [], 0
        await world.write(50)
        for turn in range(80):
            await world.write(2)
            fields, live = world.feed(), world.live
            events = home.timeline(live, **fields)
            assert await all_events(farm, rng.choice([5, 50]), turn % 2, fields) == events, fields
            assert (await farm.count(**fields)).total == len(events)

            fields["group_by"] = rng.sample(list(VALUES), rng.randrange(1, 4))
            shown = fields | {"sample": rng.randrange(4), "unread_in": rng.choice([b"unread", None])}
            sizes.append(len(groups := home.groups(live, **shown)))
            assert (
                await all_groups(farm, rng.choice([2, 3, 50] if len(groups) < 15 else [8]), shown) == groups
            )
            assert (
                await all_groups(farm, 3, shown | {"order": "count"})
                == (home.groups(live, **shown, order="count")[:3])
            )
            assert (await farm.count(**fields)).total == len(groups)
            assert (await farm.count(**fields, limit=2)).total == min(2, len(groups))

            if turn % 4 == 0:
                key, match = rng.choice([INBOXES[0], b"unread"]), world.match()
                gone = home.timeline(live, [key], **match)
                assert (await farm.remove(key, **match), await farm.remove(key, **match)) == (len(gone), 0)
                world.note(gone, deleted=True)
                assert await all_events(farm, 100, False, {"keys": key}) == home.timeline(world.live, [key])
                removed += len(gone)
        assert sum(size > 3 for size in sizes) > 15 and removed > 40
        assert bool(farm._coordinator.metrics.cells[CACHE_HITS]) == bool(cache_bytes)


@pytest.mark.parametrize(
    ("text", "member", "values"),
    [
        ("verb/object/actor", b"like/p1/a/b", (b"like", b"p1", b"a/b")),
        ("verb/object/actor", b"follow", (b"follow", b"", b"")),
        ("post_id::user_id", b"1:2::3", (b"1:2", b"3")),
        ("verb_object", b"like_p1", (b"like", b"p1")),
        ("wer→was", "ä→ö".encode(), ("ä".encode(), "ö".encode())),
        ("all", b"a/b", (b"a/b",)),
    ],
)
def test_the_last_part_takes_the_rest_and_a_missing_one_is_empty(text, member, values):
    parts = parse_parts(text)
    assert parts.combinations(parts.names, [member]) == [values]


async def test_a_group_that_rises_between_pages_is_not_skipped(farm):
    await farm.insert(("inbox", n, f"like/p{n}/bo") for n in range(4))
    first = await farm.groups("inbox", **BY_POST, limit=2)
    await farm.insert([("inbox", 9, "like/p0/cy")])
    second = await farm.groups("inbox", **BY_POST, before=first.older)
    assert [group.group["object"] for group in first.groups + second.groups] == [b"p3", b"p2", b"p1", b"p0"]


async def test_a_cached_page_is_grouped_once_and_follows_each_of_its_keys(clusters, monkeypatch):
    scans, real = [], filters.Filter.everything
    monkeypatch.setattr(filters.Filter, "everything", lambda *given: scans.append(1) or real(*given))
    async with Farm.connect(str(clusters), init=True, cache_bytes=2**22) as farm:

        async def newest(**more):
            fields = BY_POST | {"hide": {"actor": "blocks"}, "unread_in": "unread", "limit": 1} | more
            (group,) = (await farm.groups("inbox", **fields)).groups
            return group.count, group.unread

        async def warm_up():
            async with asyncio.timeout(20):
                while True:
                    scans.clear()
                    await newest()
                    if not scans:
                        return

        await farm.insert((key, n, f"like/p/{n}") for key in ("inbox", "unread") for n in range(200))
        for change, expected in (
            (lambda: farm.remove("unread", until=50), (200, 150)),
            (lambda: farm.insert([("blocks", 1, "199")]), (199, 149)),
            (lambda: farm.delete([("inbox", 0, "like/p/0")]), (198, 149)),
        ):
            await warm_up()
            await change()
            assert await newest() == expected
        await warm_up()
        assert await newest(where={"actor": "7"}) == (1, 0)


async def test_a_read_past_a_limit_is_refused_and_one_at_the_limit_is_whole(farm):
    await farm.insert(("inbox", n, f"like/p/{n:03}") for n in range(30))

    def groups(**limits):
        feed = Feed([b"inbox"], **BY_POST)
        return farm._coordinator.reader.groups(feed, Window(), Grouping(), FeedLimits(**limits))

    assert (await groups(max_rows_looked_at=30, max_bytes=300)).groups[0].count == 30
    with pytest.raises(InputError, match="more than 29 rows"):
        await groups(max_rows_looked_at=29)
    with pytest.raises(AnswerTooLargeError, match="299 bytes"):
        await groups(max_bytes=299)


async def test_large_scans_take_turns_and_give_them_back(farm, monkeypatch):
    await farm.insert(("inbox", n, f"like/p{n}/bo") for n in range(30))
    monkeypatch.setattr(filters, "LARGE_SCAN_ROWS", 10)
    turns = farm._coordinator.reader._large_scans
    for _ in range(filters.MAX_LARGE_SCANS):
        await turns.acquire()
    large = [asyncio.create_task(read("inbox", **BY_POST)) for read in [farm.groups, farm.count] * 2]
    for _ in range(5):
        assert (await farm.count("inbox", **BY_POST, since=20)).total == 10
    assert not any(task.done() for task in large)
    turns.release()
    assert (await asyncio.gather(*large))[-1].total == 30


async def test_a_scan_frees_its_replies_without_the_garbage_collector(farm):
    await farm.insert([("inbox", 1, "like/p/bo")])
    gc.collect()
    gc.disable()
    try:
        for _ in range(20):
            await farm.groups("inbox", **BY_POST)
        assert sum(type(each) is Agreeing for each in gc.get_objects()) < 5
    finally:
        gc.enable()


def break_replicas(farm, clusters, key, count):
    nodes = {node.address for node in farm._coordinator.routes.current().route(key.encode()).nodes}
    for instance in [each for each in clusters.instances if each.address in nodes][:count]:
        instance.client.set(f"{key}+", "foreign")


@pytest.mark.parametrize(
    "field", [{"hide": {"actor": "list"}}, {"unread_in": "list"}], ids=["hide", "unread"]
)
async def test_groups_fail_without_one_of_their_lists(farm, clusters, field):
    await farm.insert([("inbox", 1, "like/p/bo")])
    break_replicas(farm, clusters, "list", 3)
    with pytest.raises(UnavailableError, match="'list'"):
        await farm.groups("inbox", **BY_POST, **field)


async def test_groups_fail_with_a_degraded_block_list_or_a_missing_key_unless_partial(farm, clusters):
    await farm.insert([("inbox", 1, "like/p/bo")])
    break_replicas(farm, clusters, "list", 2)
    break_replicas(farm, clusters, "lost", 3)
    for fields in ({"keys": "inbox", "hide": {"actor": "list"}}, {"keys": ["inbox", "lost"]}):
        for read in (farm.groups, farm.count):
            with pytest.raises(UnavailableError, match=r"'list'|'lost'"):
                await read(**fields, **BY_POST)
        assert len((await farm.groups(**fields, **BY_POST, partial=True)).groups) == 1


@pytest.mark.parametrize("broken", [2, 3])
async def test_a_remove_without_a_read_quorum_fails_also_if_it_finds_nothing(farm, clusters, broken):
    break_replicas(farm, clusters, "unread", broken)
    with pytest.raises(UnavailableError, match="'unread'"):
        await farm.remove("unread")


async def test_a_remove_finishes_the_deletes_that_a_failed_one_left_on_one_replica(farm, clusters):
    events = [Event(b"unread", 1.0, b"m")]
    await write_without(farm, [], events, False)
    await write_without(farm, [*clusters[1], *clusters[2]], events, True)
    for instance in clusters[2]:  # so that the replica with the delete is in the read's quorum
        instance.client.set("unread+", "foreign")
    assert await farm.remove("unread") == 0
    assert [instance.client.zcard("unread+") for instance in clusters[1]] == [0]


async def test_a_removed_event_stays_removed_when_it_is_delivered_again(farm):
    await farm.insert([("unread", 5, "again"), ("unread", 5, "newer")])
    assert await farm.remove("unread") == 2
    await farm.insert([("unread", 5, "again"), ("unread", 6, "newer"), ("unread", 1, "late")])
    assert [event.member for event in (await farm.feed("unread")).events] == [b"newer", b"late"]


async def test_a_remove_of_long_members_reads_a_few_at_a_time(farm, monkeypatch):
    writer, batches = farm._coordinator.writer, []
    await farm.insert(("inbox", n, b"%060000d" % n) for n in range(100))
    real = writer.write
    monkeypatch.setattr(
        writer, "write", lambda events, *more: batches.append(len(events)) or real(events, *more)
    )
    assert await farm.remove("inbox") == sum(batches) == 100
    assert max(batches) < 80
