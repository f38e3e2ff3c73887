"""Redis alone: a workload as plain commands, pipelined to all three replicas, with no server in between.

Nothing is parsed, compared or merged, and a write neither looks for a tombstone nor trims. A server
can beat the figure for a feed, by having Redis send fewer rows.
"""

import time
from collections.abc import Iterator
from itertools import count, cycle

from hiredis import pack_command

from benchmarks.requests.protocols import BLANK, new_member, new_score, serial_text
from benchmarks.requests.traffic import Operation, Read
from benchmarks.rig.farm import Farm, set_names
from benchmarks.rig.pipeline import Pipelines
from benchmarks.workloads.workload import Sample
from roshi.cluster.names import LIVE
from tests.harness.instances import Instance

#: Keys in one pipeline: about half of them go to each instance.
_BATCH_KEYS = 2_000


def requests(farm: Farm, operations: list[Operation], seconds: float) -> Sample:
    """For each key of a read, a ZREVRANGE with scores; for each new event, a ZADD."""
    step = max(1, _BATCH_KEYS // len(operations[0].keys))
    parts = [operations[at : at + step] for at in range(0, len(operations), step)]
    batches = cycle([(len(part), farm.spread(_commands(part))) for part in parts])
    with Pipelines(farm.clusters.instances) as pipelines:
        done, serials, started = 0, count(), time.perf_counter()
        while (elapsed := time.perf_counter() - started) < seconds:
            (size, batch), serial = next(batches), serial_text(next(serials)).encode()
            pipelines.run(
                {instance: part.replace(BLANK.encode(), serial) for instance, part in batch.items()}
            )
            done += size
        pipelines.check()
    return {"requests_per_s": done / elapsed}


def walk(farm: Farm, wiped: Instance | None = None) -> Sample:
    """A DUMP of every set on every replica, by names known beforehand. A wiped instance gets RESTOREs."""
    commands = {}
    for instance in farm.clusters.instances:
        names = set_names(instance)
        if instance is wiped:
            dumps = instance.client.pipeline(transaction=False)
            for name in names:
                dumps.dump(name)
            pairs = zip(names, dumps.execute(), strict=True)
            commands[instance] = [pack_command(("RESTORE", name, 0, dump)) for name, dump in pairs]
            instance.client.flushall()
        else:
            commands[instance] = [pack_command(("DUMP", name)) for name in names]
    step = _BATCH_KEYS // 2
    batches = [
        {instance: b"".join(own[at : at + step]) for instance, own in commands.items()}
        for at in range(0, max(map(len, commands.values())), step)
    ]
    with Pipelines(farm.clusters.instances) as pipelines:
        started = time.perf_counter()
        for batch in batches:
            pipelines.run(batch)
        seconds = time.perf_counter() - started
        pipelines.check()
    return {"seconds": seconds}


def _commands(operations: list[Operation]) -> Iterator[tuple[bytes, bytes]]:
    places = count()
    for operation in operations:
        for key in operation.keys:
            if isinstance(operation, Read):
                yield key, pack_command(("ZREVRANGE", key + LIVE, 0, operation.limit - 1, "WITHSCORES"))
            else:
                place = next(places)
                yield key, pack_command(("ZADD", key + LIVE, new_score(place), new_member(place)))
