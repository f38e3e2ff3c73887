"""A layout says where every key lives when no reshard is under way."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from roshi.errors import ConfigError
from roshi.pool.placement.instances import FarmSpec, Instance
from roshi.pool.placement.sharding import generate
from roshi.pool.placement.slices import SPACE, SliceMap

MODULO = "modulo"
#: The max size that stands for none. A sorted set holds fewer members than this, so it never drops one,
#: and sizes compare as plain numbers. Records and reports show it as null.
NO_MAX_SIZE = 2**32


def max_size_or_none(max_size: int) -> int | None:
    """Return a max size as records and reports have it."""
    return None if max_size == NO_MAX_SIZE else max_size


def spell_max_size(max_size: int | None) -> str:
    """Return a max size as `--max-size` takes it."""
    return "none" if max_size in (None, NO_MAX_SIZE) else str(max_size)


@dataclass(frozen=True)
class ClusterLayout:
    """One full copy of the data. Without slices, keys are placed by position in `instances`.

    A pin lies over the map as a slice one point wide, so the map beneath never has to know of it.
    """

    id: int
    instances: tuple[Instance, ...]
    slices: SliceMap | None
    pins: dict[int, tuple[str, ...]] = field(default_factory=dict)

    @cached_property
    def addresses(self) -> dict[str, str]:
        return {instance.name: instance.address for instance in self.instances}

    def owners(self, point: int, residue: int) -> tuple[str, ...]:
        """Return the addresses that hold a key, given its point and its modulo hash."""
        if self.slices is None:
            return (self.instances[residue % len(self.instances)].address,)
        names = self.pins.get(point) or (self.slices.owner(point),)
        return tuple(self.addresses[name] for name in names)

    def shares(self) -> dict[str, float]:
        """Return each instance's part of the keys, by name."""
        if self.slices is None:
            return dict.fromkeys(self.addresses, 1 / len(self.instances))
        widths = self.slices.widths()
        return {name: widths[name] / SPACE for name in self.addresses}

    def address_shares(self) -> dict[str, float]:
        return {self.addresses[name]: share for name, share in self.shares().items()}


@dataclass(frozen=True)
class Layout:
    """Where keys live. Only modulo placement has a `hash`. `pinned` has each pin's key, for display."""

    sharding: str
    hash: str | None
    max_size: int
    clusters: tuple[ClusterLayout, ...]
    pinned: dict[int, str] = field(default_factory=dict)

    @classmethod
    def first(cls, spec: FarmSpec, sharding: str, hash_name: str, max_size: int) -> Self:
        """Return the layout that settings alone give. It is the same in every process."""
        modulo = sharding == MODULO
        if modulo and any(instance.weight != 1 for instance in spec.instances):
            raise ConfigError("modulo placement has no weights")
        clusters = tuple(
            ClusterLayout(number, instances, None if modulo else generate(sharding, None, weights(instances)))
            for number, instances in enumerate(spec.clusters, 1)
        )
        return cls(sharding, hash_name if modulo else None, max_size, clusters)

    @property
    def instances(self) -> list[Instance]:
        return [instance for cluster in self.clusters for instance in cluster.instances]

    def unordered(self) -> Self:
        """Return a sorted copy to compare. Only modulo placement depends on the order."""
        if self.sharding == MODULO:
            return self
        clusters = (
            replace(cluster, instances=tuple(sorted(cluster.instances, key=lambda instance: instance.name)))
            for _, cluster in sorted(self.by_id.items())
        )
        return replace(self, clusters=tuple(clusters))

    @cached_property
    def by_id(self) -> dict[int, ClusterLayout]:
        return {cluster.id: cluster for cluster in self.clusters}


def weights(instances: tuple[Instance, ...]) -> dict[str, float]:
    return {instance.name: instance.weight for instance in instances}
