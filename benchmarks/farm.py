"""The Redis instances under test, and fresh data for each run."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from hiredis import pack_command

from benchmarks.data import MAX_SIZE, Dataset, Event
from benchmarks.errors import RunError
from benchmarks.pipeline import Pipelines
from roshi.cluster.names import LIVE, PATTERN
from roshi.pool.connections.address import parse_farm
from roshi.pool.placement.hashing import MODULO_HASHES, point
from roshi.pool.placement.layout import MODULO, Layout
from tests.harness.instances import Clusters, Instance
from tests.harness.lab import Lab

SHAPE = (2, 2, 2)
QUORUM = 2
_HASH = "murmur3"
_BATCH_EVENTS = 50_000
_BATCH_NAMES = 1_000


def zadd(timeline: list[Event]) -> bytes:
    """Oldest first, as the events would have come."""
    entries = (part for _, score, member in reversed(timeline) for part in (score, member))
    return pack_command(("ZADD", timeline[0][0] + LIVE, *entries))


def set_names(instance: Instance) -> list[bytes]:
    return sorted(set(instance.client.scan_iter(PATTERN, count=_BATCH_NAMES)))


def set_sizes(instances: Iterable[Instance]) -> list[int]:
    sizes = []
    for instance in instances:
        pipeline = instance.client.pipeline(transaction=False)
        for name in set_names(instance):
            pipeline.zcard(name)
        sizes += pipeline.execute()
    return sizes


def digests(instance: Instance) -> dict[bytes, bytes]:
    """Redis's own digest of each set, which covers members and scores and ignores the encoding."""
    names, found = set_names(instance), []
    for at in range(0, len(names), _BATCH_NAMES):
        found += instance.client.execute_command("DEBUG", "DIGEST-VALUE", *names[at : at + _BATCH_NAMES])
    return dict(zip(names, found, strict=True))


class Farm:
    def __init__(self, lab: Lab, binary: Path, sharding: str) -> None:
        self.lab, self.binary = lab, binary
        self.clusters = lab.clusters(*SHAPE, binary=binary, options=("--rdbcompression", "no"))
        self._layout = Layout.first(parse_farm(str(self.clusters)), sharding, _HASH, MAX_SIZE)
        self._by_address = {instance.address: instance for instance in self.clusters.instances}
        self._snapshots: dict[Dataset, str] = {}
        self._spares: list[Instance] = []

    def holders(self, key: bytes) -> list[Instance]:
        """The key's instance in each cluster."""
        place = point(key), MODULO_HASHES[_HASH](key)
        return [self._by_address[cluster.owners(*place)[0]] for cluster in self._layout.clusters]

    def spread(self, commands: Iterable[tuple[bytes, bytes]]) -> dict[Instance, bytes]:
        """Pairs of a key and a packed command, as a batch for each instance that holds some of the keys."""
        batches = defaultdict(list)
        for key, command in commands:
            for instance in self.holders(key):
                batches[instance].append(command)
        return {instance: b"".join(batch) for instance, batch in batches.items()}

    def reset(self, data: Dataset) -> None:
        """New Redis processes that hold this data and nothing else, so no run inherits from another."""
        if data not in self._snapshots:
            self._snapshots[data] = self._make_snapshot(data)
        self._restart(self._snapshots[data])

    def grown(self) -> Clusters:
        """The farm with one more instance, empty, in each cluster."""
        self._spares = self._spares or [self.lab.instance(binary=self.binary) for _ in self.clusters]
        return Clusters([*cluster, spare] for cluster, spare in zip(self.clusters, self._spares, strict=True))

    def _restart(self, snapshot: str | None) -> None:
        instances = [*self.clusters.instances, *self._spares]
        for instance in instances:
            instance.kill()
            (loaded := instance.folder / "dump.rdb").unlink(missing_ok=True)
            if snapshot and instance not in self._spares:
                loaded.hardlink_to(instance.folder / snapshot)
            instance.start()
        for instance in instances:
            instance.wait_until_ready()

    def _make_snapshot(self, data: Dataset) -> str:
        self._restart(None)
        if self._layout.sharding != MODULO:
            # The first server stores the topology, and only on instances that hold no events.
            founder = self.lab.server(self.clusters, "--sharding", self._layout.sharding)
            if founder.wait_until_serving("/readyz").stop():
                raise RunError(f"the farm's first server failed: {founder.log}")
        keys, step = data.key_names(), max(1, _BATCH_EVENTS // data.events_per_key)
        with Pipelines(self.clusters.instances) as pipelines:
            for at in range(0, len(keys), step):
                pipelines.run(self.spread((key, zadd(data.timeline(key))) for key in keys[at : at + step]))
            pipelines.run(dict.fromkeys(self.clusters.instances, pack_command(("SAVE",))))
            pipelines.check()
        name = f"snapshot-{len(self._snapshots)}.rdb"
        for instance in self.clusters.instances:
            (instance.folder / "dump.rdb").rename(instance.folder / name)
        return name
