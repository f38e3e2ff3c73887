"""From the layout there is and the one that is asked for, to a plan. No I/O."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count

from roshi.errors import ConfigError
from roshi.farm.settings import Quorum
from roshi.pool.placement.hashing import point
from roshi.pool.placement.instances import FarmSpec, Instance
from roshi.pool.placement.layout import MODULO, ClusterLayout, Layout, weights
from roshi.pool.placement.sharding import generate
from roshi.pool.placement.slices import SliceMap
from roshi.pool.topology.routing import Grid, owners
from roshi.support.text import printable, quoted

MAX_PINS = 1_000
#: The addresses that hold some keys, over all clusters.
Owners = frozenset[str]


@dataclass(frozen=True)
class Options:
    """What the operator asked for. None keeps what there is. Instances go by name or by address."""

    target: FarmSpec | None = None
    sharding: str | None = None
    max_size: int | None = None
    pins: dict[bytes, list[str]] = field(default_factory=dict)
    unpins: tuple[bytes, ...] = ()
    dead: tuple[str, ...] = ()
    compact: bool = False


@dataclass(frozen=True)
class Plan:
    """The way from one layout to another. `before` already has the new addresses, since they move nothing.

    `readdressed` maps each of those new addresses to the instance as it was.
    """

    before: Layout
    after: Layout
    dead: tuple[str, ...] = ()
    readdressed: dict[str, Instance] = field(default_factory=dict)

    @property
    def same_layouts(self) -> bool:
        """Whether it changes nothing, or only addresses."""
        return self.before.unordered() == self.after.unordered()

    @property
    def empty(self) -> bool:
        return self.same_layouts and not self.readdressed

    @cached_property
    def moves(self) -> dict[tuple[Owners, Owners], float]:
        """For the owners of some keys before and after, these keys' share of all."""
        moves: defaultdict[tuple[Owners, Owners], float] = defaultdict(float)
        for cell, share in Grid((self.before, self.after)).cells():
            moves[frozenset(owners(self.before, cell)), frozenset(owners(self.after, cell))] += share
        return moves

    @cached_property
    def gains(self) -> dict[str, float]:
        """For each address that gets keys it does not have, their share of all keys."""
        gains: dict[str, float] = {}
        for (old, new), share in self.moves.items():
            gains |= {address: gains.get(address, 0) + share for address in new - old}
        return gains

    @property
    def sources(self) -> set[str]:
        """The addresses that give up keys."""
        return {address for old, new in self.moves for address in old - new}

    @cached_property
    def destinations(self) -> set[str]:
        """Those that gain keys and, where a copy is dropped and none is made, those that still have one."""
        return set(self.gains).union(*(new for old, new in self.moves if new < old))

    @property
    def strands_copies(self) -> bool:
        """Whether a living instance would have to give up keys that no living one takes."""
        return any(new.issubset(self.dead) and not old.issubset(self.dead) for old, new in self.moves)

    def reversed(self) -> "Plan":
        return Plan(self.after, self.before)

    def moved(self, cluster: ClusterLayout) -> tuple[float, float]:
        """The share of a target cluster's keys that this plan moves, and the least that any could."""
        old = self.before.by_id.get(cluster.id)
        had, shares = old.address_shares() if old else {}, cluster.address_shares()
        least = sum(max(0, share - had.get(address, 0)) for address, share in shares.items())
        return sum(self.gains.get(address, 0) for address in shares), least


def make_plan(current: Layout, options: Options) -> Plan:
    dead = dead_addresses(current.instances, options.dead)
    clusters = options.target.clusters if options.target else tuple(c.instances for c in current.clusters)
    pairs = [[_recognise(instance, current) for instance in cluster] for cluster in clusters]
    wanted = [new for cluster in pairs for new, _ in cluster]
    if len({instance.name for instance in wanted}) < len(wanted):
        raise ConfigError("two instances of the target are the same member of the farm: give each a ?name=")
    if staying := next((instance for instance in wanted if instance.address in dead), None):
        raise ConfigError(
            f"{staying.address} is declared dead but stays in the farm: leave it out of --to. "
            "If it is back at that address, empty, `roshi walk --once` refills it"
        )
    moved = {
        new.address: old
        for cluster in pairs
        for new, old in cluster
        if old and old.address != new.address and old.address not in dead
    }
    vacated = {old.address for old in moved.values()}
    if taken := moved.keys() & ({instance.address for instance in current.instances} - vacated):
        raise ConfigError(f"{min(taken)} belongs to another member of the farm, and cannot be a new address")
    before = readdress(current, moved)
    sharding = options.sharding or ("slicing" if current.sharding == MODULO else current.sharding)
    layouts = []
    for id_, cluster in zip(_cluster_ids(pairs, current), pairs, strict=True):
        instances, old_cluster = tuple(new for new, _ in cluster), current.by_id.get(id_)
        names = {old.name: new.name for new, old in cluster if old}
        slices = generate(
            sharding, _renamed(old_cluster, names), weights(instances), compacted=options.compact
        )
        pins = _kept_pins(old_cluster, names, current, options) | _new_pins(instances, options)
        layouts.append(ClusterLayout(id_, instances, slices, pins))
    pinned = _pinned(current, options, layouts)
    after = Layout(sharding, None, options.max_size or current.max_size, tuple(layouts), pinned)
    return Plan(before, after, dead, moved)


def dead_addresses(instances: list[Instance], names: tuple[str, ...]) -> tuple[str, ...]:
    """A name that is not in the farm is passed over, so that a finished command can be run again."""
    return tuple(sorted({i.address for i in instances if i.name in names or i.address in names}))


def _recognise(instance: Instance, current: Layout) -> tuple[Instance, Instance | None]:
    """The instance as it will be, and as it is. It is known by its name, or else by its address."""
    by_name = next((old for old in current.instances if old.name == instance.name), None)
    by_address = next((old for old in current.instances if old.address == instance.address), None)
    unnamed = instance.name == instance.address
    if (old := (by_address or by_name) if unnamed else (by_name or by_address)) is None:
        return instance, None
    user = instance.user or (old.user if old.address == instance.address else None)
    return replace(instance, name=old.name if unnamed else instance.name, user=user), old


def readdress(layout: Layout, readdressed: dict[str, Instance]) -> Layout:
    new = {old.address: address for address, old in readdressed.items()}

    def moved(cluster: ClusterLayout) -> ClusterLayout:
        instances = tuple(replace(i, address=new.get(i.address, i.address)) for i in cluster.instances)
        return replace(cluster, instances=instances)

    return replace(layout, clusters=tuple(map(moved, layout.clusters)))


def _cluster_ids(pairs: list[list[tuple[Instance, Instance | None]]], current: Layout) -> list[int]:
    """A cluster is known by its members. One with none that are known succeeds one that is left out."""
    home = {instance.name: cluster.id for cluster in current.clusters for instance in cluster.instances}
    found = [{home[old.name] for _, old in cluster if old} for cluster in pairs]
    claimed = [id_ for ids in found for id_ in ids]
    if any(len(ids) > 1 for ids in found) or len(set(claimed)) < len(claimed):
        raise ConfigError("an instance cannot change clusters in one reshard: remove it, then add it")
    left_out = [id_ for id_ in current.by_id if id_ not in claimed]
    fresh = count(max(current.by_id) + 1)
    return [min(ids) if ids else left_out.pop(0) if left_out else next(fresh) for ids in found]


def _renamed(cluster: ClusterLayout | None, names: dict[str, str]) -> SliceMap | None:
    if cluster is None or cluster.slices is None:
        return None
    return SliceMap.of((piece.start, names.get(piece.owner, piece.owner)) for piece in cluster.slices)


def _new_pins(instances: tuple[Instance, ...], options: Options) -> dict[int, tuple[str, ...]]:
    pins = {
        point(key): tuple(sorted(i.name for i in instances if i.name in names or i.address in names))
        for key, names in options.pins.items()
    }
    return {pin: names for pin, names in pins.items() if names}


def _kept_pins(
    cluster: ClusterLayout | None, names: dict[str, str], current: Layout, options: Options
) -> dict[int, tuple[str, ...]]:
    """A pin outlives the removal of a mirror, but is never dropped unasked."""
    replaced = set(map(point, (*options.unpins, *options.pins)))
    kept = {}
    for pin, mirrors in (cluster.pins if cluster else {}).items():
        if pin not in replaced:
            kept[pin] = tuple(names[name] for name in mirrors if name in names)
            if not kept[pin]:
                raise ConfigError(
                    f"the key '{current.pinned[pin]}' is pinned to {mirrors[0]}, which is leaving: "
                    "--pin it elsewhere, or --unpin it"
                )
    return kept


def _pinned(current: Layout, options: Options, clusters: list[ClusterLayout]) -> dict[int, str]:
    known = {label for cluster in clusters for i in cluster.instances for label in (i.name, i.address)}
    for key, names in options.pins.items():
        if unknown := set(names) - known:
            raise ConfigError(
                f"cannot pin {quoted(key)} to {quoted(min(unknown))}: the target has no such instance, only "
                f"{', '.join(i.name for cluster in clusters for i in cluster.instances)}"
            )
    labels = current.pinned | {point(key): printable(key) for key in options.pins}
    pinned = {pin: labels[pin] for cluster in clusters for pin in cluster.pins}
    if len(pinned) > MAX_PINS:
        raise ConfigError(f"a farm has at most {MAX_PINS} pinned keys")
    return pinned


def zone_risk(layout: Layout, quorum: Quorum) -> str | None:
    """Why losing one zone would cost some key its write quorum. Instances with no zone are in none."""
    zones = {instance.address: instance.zone for instance in layout.instances}
    need, total = quorum.writes(len(layout.clusters)), len(layout.clusters)
    for cell, _ in Grid([layout]).cells() if any(zones.values()) else ():
        hits = Counter(zone for c in layout.clusters for zone in {zones[a] for a in c.owners(*cell)} if zone)
        for zone, lost in hits.items():
            if total - lost < need:
                which = (
                    f"the key '{layout.pinned[cell.point]}'" if cell.point in layout.pinned else "some keys"
                )
                return (
                    f"losing the zone {zone} would leave {which} with {total - lost} of {total} clusters, "
                    f"and the write quorum is {need}"
                )
    return None
