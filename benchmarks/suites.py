"""The workloads, in the order in which they run."""

from dataclasses import replace
from typing import Any

from benchmarks.requests import traffic
from benchmarks.requests.protocols import V1
from benchmarks.requests.traffic import Traffic, feeds, inserts, mix, pages, selects
from benchmarks.rig.data import MAX_SIZE, Dataset
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import BASE, ORIGINAL, OURS, Command, Side
from benchmarks.workloads import copies, general, startup, watches
from benchmarks.workloads.calls import Count
from benchmarks.workloads.clients import ClientCalls
from benchmarks.workloads.feeds import Feeds, HomeFeeds
from benchmarks.workloads.footprint import Footprint
from benchmarks.workloads.jobs import Rebuild, Reshard, Walk
from benchmarks.workloads.loads import During, Load
from benchmarks.workloads.notifications import Badges, GroupPages, HidingHomeFeeds, Inboxes, LargeInbox
from benchmarks.workloads.transfers import Export, Import, ImportCsv
from benchmarks.workloads.width import Wide
from benchmarks.workloads.workload import Versus, Workload
from roshi.pool.placement.layout import MODULO

_TINY, _SMALL, _LARGE = Dataset(2_000), Dataset(5_000), Dataset(50_000)
_FULL, _TIED = Dataset(30, MAX_SIZE), Dataset(10, MAX_SIZE, tied=True)
_HUGE = Dataset(1, 200_000)
#: The small cache of the loads that it cannot hold, and what it takes for a key.
_CACHED_KEYS, _BYTES_PER_CACHED_KEY = 2_000, 1_900
_TIMED = {"figure": "seconds", "rounds": 5}
_FEED = Feeds("v1-feed", "feed of 100 keys", _SMALL, width=100)
_NARROW = Wide("wide", "3 clusters of 2", _SMALL, width=100, rounds=3)
_WIDE = replace(_NARROW, title="3 clusters of 16", sizes=(4, 8, 12, 16))
WIDE = Versus(_WIDE.name, _WIDE.title, _SMALL, _WIDE, _NARROW, sides=(OURS, BASE))


def _compare() -> list[Workload]:
    """On a modulo farm, through the original's protocol and flags. Only our warm feed needs a new farm."""
    shared = {"sides": (OURS, BASE, ORIGINAL), "sharding": MODULO}
    loads = shared | {"rounds": 21}
    return [
        Load("select", "select 1 key", _TINY, selects, 64, **loads),
        Load("feed", "cold feed of 100 keys", _TINY, feeds(100), 16, **loads),
        replace(_FEED, title="warm feed of 100 keys", sides=(OURS, BASE, ORIGINAL), rounds=11),
        Load("insert", "insert 1 event", _TINY, inserts(1), 64, **loads),
        Load("insert-100", "insert 100 events", _TINY, inserts(100), 16, **loads),
        Load("select-alone", "select, 1 connection", _TINY, selects, 1, figure="p50_ms", **loads),
        Load("insert-alone", "insert, 1 connection", _TINY, inserts(1), 1, figure="p50_ms", **loads),
        Walk("walk", "walk a healthy farm", _LARGE, **_TIMED, **shared),
        Rebuild("rebuild", "rebuild a wiped instance", _LARGE, **_TIMED, **shared),
    ]


def _v1(name: str, title: str, load: Traffic, connections: int, *options: str, **more: Any) -> Load:
    return Load(name, title, _SMALL, load, connections, V1(), options, **{"rounds": 21} | more)


def _against(own: Workload, title: str, **changes: Any) -> Versus:
    rival = replace(own, title=title, **changes)
    return Versus(own.name, own.title, own.data, own, rival, figure=own.figure, rounds=5)


def _cold(own: Feeds) -> Feeds:
    return replace(own, name=f"{own.name}-cold", title=f"{own.title}, no cache", cache_bytes=0, warm_up_s=0.3)


def _feeds() -> list[Workload]:
    warm = [
        Feeds("feed-1000", "feed of 1,000 keys", _SMALL, width=1_000, connections=4),
        HomeFeeds("home", "home feed of 1,000 follows", _SMALL, connections=4),
    ]
    many, large = (
        Dataset(10 * _CACHED_KEYS),
        {"width": 100, "cache_bytes": _CACHED_KEYS * _BYTES_PER_CACHED_KEY},
    )
    distinct = {"data": Dataset(5_000, reposts=True), "width": 100, "distinct": True}
    return [
        _cold(_FEED),
        *(each for load in warm for each in (load, _cold(load))),
        Feeds(
            "feed-zipf", "feed of 100 keys, by Zipf's law from 10 times the cache", many, zipf=True, **large
        ),
        Feeds(
            "feed-10000",
            "feed of 10,000 keys",
            _LARGE,
            width=10_000,
            connections=4,
            min_seconds=3,
            rounds=3,
            sides=(OURS,),  # so few feeds fit in a round that a ratio would be noise
        ),
        replace(
            _against(Feeds("distinct", "`distinct`, first page", **distinct), "a plain feed", distinct=False),
            sides=(OURS, BASE),
        ),
    ]


def _notifications() -> list[Workload]:
    warm = GroupPages("groups", "20 groups from an inbox of 1,000", Inboxes(40, 1_000), warm_up_s=1)
    cold = replace(warm, name="groups-cold", title=f"{warm.title}, no cache", cache_bytes=0)
    badge = Badges("badge", "a badge of 0 beside an inbox of 20,000", Inboxes(4, 20_000))
    home = HidingHomeFeeds(
        "home-hide", "home feed of 1,000 follows with `hide`", Inboxes(5_000), connections=4
    )
    large = LargeInbox("groups-large", "groups from an inbox of 100,000", Inboxes(1, 100_000))
    return [
        *(_against(each, "a select of the 1,000", plain=True) for each in (warm, cold)),
        _against(badge, "a count of an empty key", plain=True),
        _against(home, "one without", plain=True),
        _against(large, "the rate for 10,000", shorter=10),
    ]


def _watches() -> list[Workload]:
    many, off = Dataset(10_000), {"title": "with the journal off", "journal": False}
    return [
        _against(_v1("journal-insert", "journal: insert 1 event", inserts(1), 64), **off),
        watches.Delay(
            "watch-delay", "from a write to its message: p50, p99", many, figure="p50_ms", also=("p99_ms",)
        ),
        watches.Memory("watch-memory", "an idle watch, of 10,000", many, figure="bytes_per_watch", rounds=1),
        watches.FanOut("watch-fan-out", "10,000 watches of one key", many, figure="deliveries_per_cpu_s"),
        watches.WholeFarm(
            "watch-farm", "a watch of the whole farm", _SMALL, figure="events_per_s", also=("lag_ms",)
        ),
        watches.Resume(
            "watch-resume",
            "10,000 watches resume from the last minute",
            many,
            figure="seconds",
            also=("failed_requests", "redis_bytes_ratio"),
        ),
    ]


def _add_an_instance(side: Side, farm: Farm) -> Command:
    return side.resharder(farm, farm.grown(3))


def _walk_once(side: Side, farm: Farm) -> Command:
    return side.command("walk", farm, "--once")


def _more() -> list[Workload]:
    """On a new farm, through the `roshi` commands with their defaults."""
    busy = Dataset(15_000)
    few, imported = Dataset(1_000, 10), Dataset(20_000)
    events, calls = {"figure": "events_per_s"}, {"figure": "calls_per_s"}
    during = {"traffic": mix, "connections": 16, "figure": "share_of_rest"}
    size = {"figure": "bytes_per_event", "rounds": 1, "sides": (OURS,)}
    return [
        _v1("v1-select", "select 1 key", selects, 64),
        _v1("v1-insert", "insert 1 event", inserts(1), 64),
        _v1("v1-insert-100", "insert 100 events", inserts(100), 16),
        _v1("v1-select-alone", "select, 1 connection, p50", selects, 1, figure="p50_ms", rounds=11),
        _v1("v1-insert-alone", "insert, 1 connection, p50", inserts(1), 1, figure="p50_ms", rounds=11),
        *_feeds(),
        *_notifications(),
        _v1("poll", "poll 100 keys, nothing new", traffic.polls(100), 16),
        _v1("older", "older page of 100 keys", traffic.older_pages(100, 100), 16),
        replace(_v1("count", "count a full key", traffic.counts, 4), data=_FULL),
        Count("count-huge", "count a key of 200,000 events", _HUGE),
        Load("cursor-deep", "cursor 9,900 deep in ties", _TIED, pages(9_900), 64),
        Load("full-select", "select a full key", _FULL, selects, 64),
        Load("full-insert", "insert into a full key", _FULL, inserts(1), 64),
        *_watches(),
        During("during-reshard", "the mix, during a reshard", busy, **during, job=_add_an_instance),
        During("during-walk", "the mix, during a walk", busy, **during, job=_walk_once, rounds=2),
        Walk("roshi-walk", "`roshi walk`, healthy farm", _LARGE, **_TIMED),
        Rebuild("roshi-rebuild", "`roshi walk`, wiped instance", _LARGE, **_TIMED),
        Reshard("reshard", "reshard to 3 instances a cluster", _LARGE, figure="steps_seconds", rounds=5),
        Export("export", "export", _LARGE, **events),
        Export("export-huge", "export a key of 200,000 events", _HUGE, figure="cpu_seconds", rounds=1),
        ImportCsv("import-csv", "import a CSV", imported, **events),
        Import("import-export", "import an export", imported, **events),
        *copies.workloads(),
        startup.Select("cli-select", "`roshi select`", Dataset(10), **_TIMED),
        startup.Help("cli-help", "`roshi --help`", Dataset(10), **_TIMED),
        ClientCalls("client", "`Client.select`", few, 0, figure="cpu_us"),
        ClientCalls("client-100", "`AsyncClient.select`, 100 at once", few, 100, **calls),
        Footprint("bytes-small", "an event in a small key", _SMALL, **size),
        Footprint("bytes-large", "an event in a full key", _FULL, **size),
        WIDE,
    ]


SUITES = {"compare": _compare(), "more": _more(), "general": general.workloads()}
#: What runs if no suite is named.
WORKLOADS = [*SUITES["compare"], *SUITES["more"]]
