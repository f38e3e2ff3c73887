"""One run: play a schedule under traffic, heal, walk once, and judge."""

import math
import subprocess
from collections import Counter
from dataclasses import dataclass, field

import httpx
import redis

from tests.chaos.checker import Violation, check_data, check_reads
from tests.chaos.history import History, Span
from tests.chaos.player import Player
from tests.chaos.promise import check_watches
from tests.chaos.schedule import Step, clusters_of
from tests.chaos.stage import Stage
from tests.chaos.traffic import Traffic
from tests.chaos.watchers import watching

#: Failed and degraded requests bind the product to nothing, so a run with many has shown nothing.
MAX_UNCHECKED_SHARE = 0.01
#: An idle worker has about 60. The rest is what links and lingering reads may hold.
MAX_WORKER_MEGABYTES = 200
_CACHE_HITS = "roshiserver_cache_hit_count"


@dataclass
class Result:
    """`troubles` are the failures that the checker cannot see, such as a command that failed."""

    history: History
    timeline: list[tuple[Span, Step]] = field(default_factory=list)
    done: Counter = field(default_factory=Counter)
    violations: list[Violation] = field(default_factory=list)
    troubles: list[str] = field(default_factory=list)
    megabytes: float = 0
    cache_hits: int = 0

    @property
    def errors(self):
        return [operation for operation in self.history.operations if operation.error]

    @property
    def degraded(self):
        return [read for read in self.history.reads if read.degraded]


def run(lab, schedule, env=None):
    stage = Stage(lab, schedule, env)
    traffic = Traffic(schedule.seed, stage.ports, schedule.rest_s)
    result = Result(history := traffic.history)
    history.clusters = len(clusters_of(schedule.shape))
    try:
        with watching(traffic, schedule.seed) as finish_watching:
            with traffic:
                Player(stage, traffic, schedule, result).play()
            stage.walk()
            finish_watching()
        result.cache_hits = int(sum(server.metrics()[_CACHE_HITS] for server in stage.servers))
        result.violations += check_data(
            history, stage.contents(), stage.owners(), schedule.max_size or math.inf
        )
        if not schedule.max_size:
            stage.assert_large_key_is_whole()
    except (AssertionError, subprocess.TimeoutExpired, httpx.HTTPError, redis.RedisError) as error:
        result.troubles.append(f"stopped after {len(result.timeline)} steps: {error!r}")
    result.violations += check_reads(history) + check_watches(history)
    for program in (*stage.servers, *stage.walkers):
        if "Traceback" in (log := program.log):
            result.troubles.append(f"a process logged {log[log.index('Traceback') :][:2000]}")
        elif program.process.poll() is not None:
            result.troubles.append(f"a process ended by itself: {log[-2000:]}")
    result.megabytes = max(server.peak_megabytes() for server in stage.servers)
    if result.megabytes > MAX_WORKER_MEGABYTES:
        result.troubles.append(f"a worker grew to {result.megabytes:.0f} MB")
    unchecked = {id(operation) for operation in result.errors + result.degraded}
    if not schedule.has_spare_cluster:
        unchecked -= {id(write) for write in history.writes if any(map(write.span.overlaps, history.outages))}
    if len(unchecked) > MAX_UNCHECKED_SHARE * len(history):
        result.troubles.append(f"{len(unchecked)} of {len(history)} requests failed or were degraded")
    if not result.cache_hits and not result.troubles:
        result.troubles.append("no feed came from a cache")
    return result
