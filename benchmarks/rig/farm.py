"""The Redis instances of one side, and their data."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from hiredis import pack_command

from benchmarks.rig.data import MAX_SIZE, Dataset
from benchmarks.rig.dumps import dumps
from benchmarks.rig.errors import RunError
from benchmarks.rig.pipeline import Pipelines
from roshi.cluster.names import LIVE, PATTERN
from roshi.pool.connections.address import parse_farm
from roshi.pool.placement.layout import Layout
from roshi.pool.placement.sharding import MODULO_HASHES, point
from tests.harness.instances import Clusters, Instance
from tests.harness.lab import Lab

SHAPE = (2, 2, 2)
QUORUM = 2
_HASH = "murmur3"
_BATCH_NAMES = 1_000
_EACH_SET = "local found = {} for i, name in ipairs(redis.call('KEYS', ARGV[1])) do "
_EACH_SET += "found[i] = redis.call(ARGV[2], name) end return found"


def set_names(instance: Instance) -> list[bytes]:
    return sorted(instance.client.keys(PATTERN))


def set_sizes(instances: Iterable[Instance]) -> list[int]:
    return [size for each in instances for size in each.client.eval(_EACH_SET, 0, PATTERN, "ZCARD")]


def digests(instance: Instance) -> dict[bytes, bytes]:
    """Redis's own digest of each set, which covers members and scores and ignores the encoding."""
    names, found = set_names(instance), []
    for at in range(0, len(names), _BATCH_NAMES):
        found += instance.client.execute_command("DEBUG", "DIGEST-VALUE", *names[at : at + _BATCH_NAMES])
    return dict(zip(names, found, strict=True))


class Farm:
    """New, empty instances. The side's own program founds the farm, in its own format, before `fill`."""

    #: None leaves it to the side's default.
    max_size: int | None = None

    def __init__(self, lab: Lab, binary: Path, sharding: str, cache: Path, compression: bool) -> None:
        self.lab, self.sharding, self._binary, self._cache = lab, sharding, binary, cache
        self._options = () if compression else ("--rdbcompression", "no")
        self.clusters = lab.clusters(*SHAPE, binary=binary, options=self._options)
        #: The farm string with which it began, whatever is lost or added later.
        self.addresses = str(self.clusters)
        self._layout = Layout.first(parse_farm(self.addresses), sharding, _HASH, MAX_SIZE)
        self._by_address = {instance.address: instance for instance in self.clusters.instances}
        self._restores: dict[Instance, bytes] = {}

    def holders(self, key: bytes) -> list[Instance]:
        """The key's instance in each cluster, before any reshard."""
        place = point(key), MODULO_HASHES[_HASH](key)
        return [self._by_address[cluster.owners(*place)[0]] for cluster in self._layout.clusters]

    def spread(self, commands: Iterable[tuple[bytes, bytes]]) -> dict[Instance, bytes]:
        """Pairs of a key and a packed command, as a batch for each instance that holds some of the keys."""
        batches = defaultdict(list)
        for key, command in commands:
            for instance in self.holders(key):
                batches[instance].append(command)
        return {instance: b"".join(batch) for instance, batch in batches.items()}

    def fill(self, data: Dataset) -> None:
        scratch = self.lab.instance(*self._options, binary=self._binary)
        sets = dumps(data, scratch, self._cache).items()
        scratch.kill()
        self._restores = self.spread(
            (key, pack_command(("RESTORE", key + LIVE, 0, dump))) for key, dump in sets
        )
        self.reset()

    def reset(self) -> None:
        """Back to the sets that `fill` stored, if any. The topology stays, so a server may run on."""
        for instance in self.clusters.instances:
            instance.client.eval(_EACH_SET, 0, PATTERN, "DEL")
        with Pipelines(self._restores) as pipelines:
            pipelines.run(self._restores)
            pipelines.check()

    def lose_a_cluster(self) -> None:
        """Kill the last cluster's instances, so that every key has one replica down."""
        *left, lost = self.clusters
        for instance in lost:
            instance.kill()
            self._restores.pop(instance, None)
        self.clusters = Clusters(left)

    def grown(self, size: int) -> Clusters:
        """Its clusters, with new instances up to this size. They join by a reshard."""
        more = [size - len(cluster) for cluster in self.clusters]
        spares = self.lab.clusters(*more, binary=self._binary, options=self._options)
        return Clusters([*old, *new] for old, new in zip(self.clusters, spares, strict=True))

    @property
    def pids(self) -> list[int]:
        return [instance.process.pid for instance in self.clusters.instances]

    def statistic(self, name: str) -> int:
        """A field of INFO, summed over the instances."""
        return sum(instance.client.info()[name] for instance in self.clusters.instances)

    def require_events(self, events: int) -> None:
        for cluster in self.clusters:
            if (held := sum(set_sizes(cluster))) != events:
                raise RunError(f"a cluster holds {held:,} of {events:,} events")
