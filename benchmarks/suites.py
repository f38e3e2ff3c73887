"""The workloads, in the order in which they run."""

from dataclasses import replace

from benchmarks import startup, traffic
from benchmarks.data import MAX_SIZE, Dataset
from benchmarks.farm import Farm
from benchmarks.footprint import Footprint
from benchmarks.jobs import Rebuild, Reshard, Walk
from benchmarks.loads import During, Load
from benchmarks.protocols import V1
from benchmarks.replay import Replay
from benchmarks.sides import BASE, ORIGINAL, OURS, Command, Side
from benchmarks.traffic import Traffic, feeds, inserts, mix, pages, selects
from benchmarks.transfers import Export, Import, ImportCsv
from benchmarks.width import Wide
from benchmarks.workload import Versus, Workload
from roshi.pool.placement.layout import MODULO

#: What a workload's name ends in when it repeats another on ten times the keys, or on a tenth of them.
TENFOLD, TENTH = "-10x", "-tenth"
#: What ours is compared with, where that is another load of ours.
SELECT, READING, DEFAULT_STRATEGY = "a select", "reading it", "the default strategy"

_TINY, _SMALL, _LARGE = Dataset(2_000), Dataset(5_000), Dataset(50_000)
_FULL, _TIED = Dataset(30, MAX_SIZE), Dataset(10, MAX_SIZE, tied=True)
_ALONE = {"sides": (OURS,)}


class Clients(Workload):
    """Stands for `benchmarks.clients`, which has its own farm, rounds and table."""


def _compare() -> list[Workload]:
    """On a modulo farm, through the original's protocol and flags."""
    shared = {"sides": (OURS, BASE, ORIGINAL), "sharding": MODULO}
    loads = shared | {"rounds": 21}
    return [
        Load("select", "select 1 key", _TINY, selects, 64, **loads),
        Load("feed", "feed of 100 keys", _TINY, feeds(100), 16, **loads),
        Load("insert", "insert 1 event", _TINY, inserts(1), 64, **loads),
        Load("insert-100", "insert 100 events", _TINY, inserts(100), 16, **loads),
        Load("select-alone", "select, 1 connection", _TINY, selects, 1, **loads),
        Load("insert-alone", "insert, 1 connection", _TINY, inserts(1), 1, **loads),
        Walk("walk", "walk a healthy farm", _LARGE, rounds=5, **shared),
        Rebuild("rebuild", "rebuild a wiped instance", _LARGE, rounds=5, **shared),
    ]


def _v1(name: str, title: str, load: Traffic, connections: int, *options: str) -> Load:
    return Load(name, title, _SMALL, load, connections, V1(), options, rounds=21)


def _versus(own: Load, title: str, load: Traffic, data: Dataset = _SMALL) -> Versus:
    return Versus(own.name, own.title, data, own, _v1(own.name, title, load, own.connections), rounds=11)


def _add_an_instance(side: Side, farm: Farm) -> Command:
    return side.resharder(farm, farm.grown(3))


def _walk_once(side: Side, farm: Farm) -> Command:
    return side.command("walk", farm, "--once")


def _more() -> list[Workload]:
    """On a new farm, through the `roshi` commands with their defaults."""
    common = [
        _v1("v1-select", "/v1: select 1 key", selects, 64),
        _v1("v1-feed", "/v1: feed of 100 keys", feeds(100), 16),
        _v1("v1-insert", "/v1: insert 1 event", inserts(1), 64),
    ]
    jobs = [
        Walk("roshi-walk", "`roshi walk`, healthy farm", _LARGE, rounds=5),
        Reshard("reshard", "reshard from 2 to 3 instances a cluster", _LARGE, rounds=5),
        Export("export", "export", _LARGE),
    ]
    fewer, busy = "--read-strategy=SendQuorumReadQuorum", Dataset(15_000)
    narrow = Wide("wide", "3 clusters of 2", _TINY, feeds(100), 16, V1())
    wide = replace(narrow, title="3 clusters of 16", sizes=(4, 8, 12, 16))
    return [
        *common,
        *(replace(each, name=each.name + TENFOLD, data=_LARGE, rounds=7, **_ALONE) for each in common),
        _v1("v1-insert-100", "/v1: insert 100 events", inserts(100), 16),
        _v1("poll", "/v1: poll 100 keys, nothing new", traffic.polls(100), 16),
        _v1("older", "/v1: an older page of 100 keys", traffic.older_pages(100, 100), 16),
        Replay("history", "/v1: replay of a file history", _SMALL, 16, rounds=7),
        _versus(_v1("lookup", "/v1: look up 1 member", traffic.lookups, 64), SELECT, selects),
        _versus(_v1("count", "/v1: count a full key", traffic.counts, 4), READING, traffic.whole_keys, _FULL),
        *(
            _versus(_v1(name, f"SendQuorumReadQuorum: {title}", load, many, fewer), DEFAULT_STRATEGY, load)
            for name, title, load, many in (
                ("quorum-select", "select 1 key", selects, 64),
                ("quorum-feed", "feed of 100 keys", feeds(100), 16),
            )
        ),
        *jobs,
        Rebuild("roshi-rebuild", "`roshi walk`, wiped instance", _LARGE, rounds=5),
        ImportCsv("import-csv", "import a CSV", Dataset(20_000)),
        Import("import-export", "import an export", Dataset(20_000)),
        startup.Select("cli-select", "`roshi select`", Dataset(10), rounds=5),
        startup.Help("cli-help", "`roshi --help`", Dataset(10), rounds=5),
        During("during-reshard", "the mix, during a reshard", busy, mix, 16, job=_add_an_instance),
        Clients("clients", "the Python clients", Dataset(1_000, 10)),
        Versus("wide", wide.title, _TINY, wide, narrow),
        During("during-walk", "the mix, during a walk", busy, mix, 16, job=_walk_once, rounds=2, **_ALONE),
        Load("delete", "delete 1 event", _SMALL, traffic.deletes, 64, **_ALONE),
        Load("mix", "the mix: 90% selects, 10% inserts, skewed", _SMALL, mix, 64, **_ALONE),
        Load("feed-1000", "feed of 1,000 keys", _LARGE, feeds(1_000), 4, **_ALONE),
        Load("feed-10000", "feed of 10,000 keys", _LARGE, feeds(10_000), 4, min_seconds=3, **_ALONE),
        Load("cursor-shallow", "cursor 10 deep in equal scores", _TIED, pages(10), 64, **_ALONE),
        Load("cursor-deep", "cursor 9,900 deep in equal scores", _TIED, pages(9_900), 64, **_ALONE),
        Load("full-select", "select 1 key at max_size", _FULL, selects, 64, **_ALONE),
        Load("full-insert", "insert 1 event at max_size", _FULL, inserts(1), 64, **_ALONE),
        *(replace(each.scaled(0.1), name=each.name + TENTH, rounds=1, **_ALONE) for each in jobs),
        Footprint("bytes-small", "small keys", _SMALL, rounds=1, **_ALONE),
        Footprint("bytes-large", "large keys", _FULL, rounds=1, **_ALONE),
    ]


SUITES = {"compare": _compare(), "more": _more()}
WORKLOADS = [*SUITES["compare"], *SUITES["more"]]
