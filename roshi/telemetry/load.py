"""Where a server's traffic goes: the bodies of `/v1/hot` and `/v1/load`. No I/O.

An operation is one key read, or one event written.
"""

from base64 import b64decode
from collections import Counter
from dataclasses import dataclass, field, replace
from heapq import nlargest
from operator import attrgetter

from roshi.farm.reports.status.commands import farm_options
from roshi.farm.reports.status.shapes import Advice
from roshi.pool.placement.sharding import point
from roshi.pool.topology.record import Topology
from roshi.pool.topology.routing import Cell, Locator, replicas
from roshi.support.text import printable
from roshi.telemetry.hotkeys import Rates, Spread, add_up

MAX_HOT_KEYS = 20


@dataclass
class HotKey:
    key: str
    per_s: float


@dataclass
class Hot:
    """The hottest keys first, by reads of the key a second, and by events written to it a second."""

    reads: list[HotKey]
    writes: list[HotKey]


@dataclass
class KeyLoad:
    """One key's traffic. `key` is for display, and `key_base64` is exact. `instances` names its replicas."""

    key: str
    key_base64: str
    reads_per_s: float
    writes_per_s: float
    instances: list[str]
    pinned: bool

    @property
    def per_s(self) -> float:
        return self.reads_per_s + self.writes_per_s


@dataclass
class InstanceLoad:
    """One instance's traffic. `share` is its part of its cluster's, and `fair_share` its part of the keys."""

    cluster: int
    name: str
    address: str
    weight: float
    zone: str | None
    fair_share: float
    reads_per_s: float
    writes_per_s: float
    share: float = 0

    @property
    def per_s(self) -> float:
        return self.reads_per_s + self.writes_per_s


@dataclass
class Traffic:
    reads_per_s: float
    writes_per_s: float
    keys: list[KeyLoad]


@dataclass
class Load:
    """The traffic of the last minute, or since a new topology. `last_minute` is always the whole minute.

    `farm` holds the options that find the farm, and `faulty` names the instances that take no writes.
    """

    farm_id: str
    farm: str
    epoch: int
    sharding: str
    resharding: bool
    reads_per_s: float
    writes_per_s: float
    keys: list[KeyLoad]
    instances: list[InstanceLoad]
    advice: list[Advice] = field(default_factory=list)
    faulty: list[str] = field(default_factory=list)
    last_minute: Traffic | None = None

    def __post_init__(self) -> None:
        most_read = nlargest(MAX_HOT_KEYS, self.keys, attrgetter("reads_per_s"))
        most_written = nlargest(MAX_HOT_KEYS, self.keys, attrgetter("writes_per_s"))
        kept = {key.key_base64: key for key in most_read + most_written}
        self.keys = sorted(kept.values(), key=attrgetter("per_s"), reverse=True)
        totals = add_up({instance.cluster: instance.per_s} for instance in self.instances)
        for instance in self.instances:
            instance.share = instance.per_s / (totals[instance.cluster] or 1)


def spread(topology: Topology, *, writes: bool) -> Spread:
    """Say who works for each key. Every mirror of a key takes all its writes, and they share its reads."""

    def parts(cell: Cell) -> list[tuple[str, float]]:
        found = replicas(topology, cell)
        if writes:
            return [(address, 1) for replica in found for address in replica.writers]
        return [(address, 1 / len(replica.readers)) for replica in found for address in replica.readers]

    return Locator(topology.layouts, parts).find


def hot_keys(reads: Rates, writes: Rates, *, base64: bool) -> Hot:
    def ranked(rates: Rates) -> list[HotKey]:
        return [
            HotKey(key if base64 else b64decode(key).decode(errors="backslashreplace"), round(per_s, 3))
            for key, per_s in Counter(rates["keys"]).most_common(MAX_HOT_KEYS)
        ]

    return Hot(ranked(reads), ranked(writes))


def load_on(topology: Topology, read_spread: Spread, reads: Rates, writes: Rates) -> Load:
    layout = topology.read_layouts[-1]
    names = {instance.address: instance.name for instance in layout.instances}
    keys = []
    for encoded in reads["keys"] | writes["keys"]:
        key = b64decode(encoded)
        read, written = (side["keys"].get(encoded, 0) for side in (reads, writes))
        holders = [names[address] for address, _ in read_spread(key) if address in names]
        keys.append(KeyLoad(printable(key), encoded, read, written, holders, point(key) in layout.pinned))
    instances = []
    for cluster in layout.clusters:
        shares = cluster.shares()
        for instance in cluster.instances:
            instances.append(
                InstanceLoad(
                    cluster.id,
                    instance.name,
                    instance.address,
                    instance.weight,
                    instance.zone,
                    shares[instance.name],
                    reads["instances"].get(instance.address, 0),
                    writes["instances"].get(instance.address, 0),
                )
            )
    return Load(
        topology.farm,
        farm_options(layout),
        topology.epoch,
        layout.sharding,
        topology.change is not None,
        reads["total"],
        writes["total"],
        keys,
        instances,
    )


def merge(servers: list[Load]) -> Load:
    """Join several servers' loads into one, on the newest topology among them."""
    servers = sorted(servers, key=lambda server: server.epoch)
    keys = [key for server in servers for key in server.keys]
    instances = [instance for server in servers for instance in server.instances]
    key_reads = add_up({key.key_base64: key.reads_per_s} for key in keys)
    key_writes = add_up({key.key_base64: key.writes_per_s} for key in keys)
    reads = add_up({instance.address: instance.reads_per_s} for instance in instances)
    writes = add_up({instance.address: instance.writes_per_s} for instance in instances)
    return replace(
        servers[-1],
        reads_per_s=sum(server.reads_per_s for server in servers),
        writes_per_s=sum(server.writes_per_s for server in servers),
        keys=[
            replace(key, reads_per_s=key_reads[name], writes_per_s=key_writes[name])
            for name, key in {key.key_base64: key for key in keys}.items()
        ],
        instances=[
            replace(instance, reads_per_s=reads[instance.address], writes_per_s=writes[instance.address])
            for instance in servers[-1].instances
        ],
        advice=[],
        faulty=sorted({name for server in servers for name in server.faulty}),
        last_minute=None,
    )
