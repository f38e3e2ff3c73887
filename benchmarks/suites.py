"""The workloads."""

from dataclasses import replace
from typing import NamedTuple

from benchmarks.data import MAX_SIZE, Dataset
from benchmarks.footprint import Footprint
from benchmarks.jobs import Export, Rebuild, Reshard, Walk
from benchmarks.loads import Load
from benchmarks.protocols import V1
from benchmarks.sides import Native
from benchmarks.traffic import deletes, feeds, inserts, mix, pages, selects
from benchmarks.workload import Workload
from roshi.pool.placement.layout import MODULO

#: What a workload's name ends in when it repeats another on ten times the keys.
TENFOLD = "-10x"


class Suite(NamedTuple):
    sharding: str
    seconds: int
    workloads: list[Workload]


def _compare() -> Suite:
    served, walked = Dataset(2_000), Dataset(50_000)
    workloads = [
        Load("select", "select 1 key", served, selects, 64),
        Load("feed", "feed of 100 keys", served, feeds(100), 16),
        Load("insert", "insert 1 event", served, inserts(1), 64),
        Load("insert-100", "insert 100 events", served, inserts(100), 16),
        Load("select-alone", "select, 1 connection", served, selects, 1),
        Load("insert-alone", "insert, 1 connection", served, inserts(1), 1),
        Walk("walk", "walk a healthy farm", walked),
        Rebuild("rebuild", "rebuild a wiped instance", walked),
    ]
    return Suite(MODULO, 5, workloads)


def _more() -> Suite:
    small, large = Dataset(5_000), Dataset(50_000)
    full, tied = Dataset(30, MAX_SIZE), Dataset(10, MAX_SIZE, tied=True)
    read_all, roshi = ("--read-strategy=SendAllReadAll",), Native()

    def twice(workload: Workload) -> tuple[Workload, Workload]:
        return workload, replace(workload, name=workload.name + TENFOLD, data=large)

    workloads = [
        *twice(Load("select", "select 1 key", small, selects, 64)),
        *twice(Load("feed", "feed of 100 keys", small, feeds(100), 16)),
        *twice(Load("insert", "insert 1 event", small, inserts(1), 64)),
        Load("select-all", "select 1 key, SendAllReadAll", small, selects, 64, options=read_all),
        Load("v1-select", "/v1: select 1 key", small, selects, 64, V1()),
        Load("v1-feed", "/v1: feed of 100 keys", small, feeds(100), 16, V1()),
        Load("v1-insert", "/v1: insert 1 event", small, inserts(1), 64, V1()),
        Load("delete", "delete 1 event", small, deletes, 64),
        Load("mix", "90% selects, 10% inserts, skewed", small, mix, 64),
        Load("feed-1000", "feed of 1,000 keys", large, feeds(1_000), 4),
        Load("feed-10000", "feed of 10,000 keys", large, feeds(10_000), 4),
        Load("cursor-shallow", "cursor 10 deep in equal scores", tied, pages(10), 64),
        Load("cursor-deep", "cursor 9,900 deep in equal scores", tied, pages(9_900), 64),
        Load("full-select", "select 1 key at max_size", full, selects, 64),
        Load("full-insert", "insert 1 event at max_size", full, inserts(1), 64),
        Load("at-rest", "the mix, with no job running", large, mix, 16),
        Load(
            "during-walk",
            "the mix, during a walk",
            large,
            mix,
            16,
            during=lambda farm: roshi.command("walk", farm, "--once"),
        ),
        Load("during-reshard", "the mix, during a reshard", large, mix, 16, during=roshi.resharder),
        *twice(Walk("walk", "walk a healthy farm", small)),
        *twice(Export("export", "export", small)),
        *twice(Reshard("reshard", "reshard from 2 to 3 instances a cluster", small)),
        Footprint("bytes-small", "small keys", small),
        Footprint("bytes-large", "large keys", full),
    ]
    return Suite("slicing", 2, workloads)


SUITES = {"compare": _compare(), "more": _more()}
