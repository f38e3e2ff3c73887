"""A plan leads from the present layout to the one that the operator asks for. No I/O."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, count
from typing import NamedTuple

from roshi.errors import ConfigError
from roshi.farm.settings import Quorum
from roshi.pool.placement.instances import FarmSpec, Instance
from roshi.pool.placement.layout import MODULO, ClusterLayout, Layout, weights
from roshi.pool.placement.sharding import generate, point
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
        """Map the old and the new owners of some keys to these keys' share of all."""
        moves: defaultdict[tuple[Owners, Owners], float] = defaultdict(float)
        for cell, share in Grid((self.before, self.after)).cells():
            moves[frozenset(owners(self.before, cell)), frozenset(owners(self.after, cell))] += share
        return moves

    @cached_property
    def gains(self) -> dict[str, float]:
        """Map each address that gets new keys to their share of all keys."""
        gains: dict[str, float] = {}
        for (old, new), share in self.moves.items():
            for address in new - old:
                gains[address] = gains.get(address, 0) + share
        return gains

    @property
    def sources(self) -> set[str]:
        """The addresses that give up keys."""
        return {address for old, new in self.moves for address in old - new}

    @cached_property
    def destinations(self) -> set[str]:
        """The addresses that gain keys, and those that keep a key of which a copy is only dropped."""
        destinations = set(self.gains)
        for old, new in self.moves:
            if new < old:
                destinations |= new
        return destinations

    @property
    def strands_copies(self) -> bool:
        """Whether a living instance would have to give up keys that no living one takes."""
        return any(new.issubset(self.dead) and not old.issubset(self.dead) for old, new in self.moves)

    def reversed(self) -> "Plan":
        return Plan(self.after, self.before)

    def moved(self, cluster: ClusterLayout) -> tuple[float, float]:
        """Return the share of a target cluster's keys that this plan moves, and the least that any could."""
        old = self.before.by_id.get(cluster.id)
        had = old.address_shares() if old else {}
        shares = cluster.address_shares()
        least = sum(max(0, share - had.get(address, 0)) for address, share in shares.items())
        return sum(self.gains.get(address, 0) for address in shares), least


class _Member(NamedTuple):
    """An instance of the target, and what it is now if it is in the farm already."""

    new: Instance
    old: Instance | None


def make_plan(current: Layout, options: Options) -> Plan:
    dead = dead_addresses(current.instances, options.dead)
    listed = options.target.clusters if options.target else [c.instances for c in current.clusters]
    clusters = [[_recognise(instance, current) for instance in cluster] for cluster in listed]
    members = [member for cluster in clusters for member in cluster]
    _check_target([member.new for member in members], dead)
    readdressed = _readdressed(current, members, dead)
    sharding = options.sharding or ("slicing" if current.sharding == MODULO else current.sharding)
    layouts = []
    for id_, cluster in zip(_cluster_ids(clusters, current), clusters, strict=True):
        instances = tuple(member.new for member in cluster)
        old_cluster = current.by_id.get(id_)
        names = {old.name: new.name for new, old in cluster if old}
        slices = generate(
            sharding, _renamed(old_cluster, names), weights(instances), compacted=options.compact
        )
        pins = _kept_pins(old_cluster, names, current, options) | _new_pins(instances, options)
        layouts.append(ClusterLayout(id_, instances, slices, pins))
    pinned = _pinned(current, options, layouts)
    after = Layout(sharding, None, options.max_size or current.max_size, tuple(layouts), pinned)
    return Plan(readdress(current, readdressed), after, dead, readdressed)


def _check_target(instances: list[Instance], dead: tuple[str, ...]) -> None:
    if len({instance.name for instance in instances}) < len(instances):
        raise ConfigError("two instances of the target are the same member of the farm: give each a ?name=")
    for instance in instances:
        if instance.address in dead:
            raise ConfigError(
                f"{instance.address} is declared dead but stays in the farm: leave it out of --to. "
                "If it is back at that address, empty, `roshi walk --once` refills it"
            )


def _readdressed(current: Layout, members: list[_Member], dead: tuple[str, ...]) -> dict[str, Instance]:
    """Return the living members that get a new address, as they are now, by that address."""
    moved = {
        new.address: old
        for new, old in members
        if old and old.address != new.address and old.address not in dead
    }
    vacated = {old.address for old in moved.values()}
    occupied = {instance.address for instance in current.instances} - vacated
    if taken := occupied & moved.keys():
        raise ConfigError(f"{min(taken)} belongs to another member of the farm, and cannot be a new address")
    return moved


def dead_addresses(instances: list[Instance], names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the addresses of the named instances. An unknown name is passed over, as in a rerun."""
    return tuple(sorted({i.address for i in instances if i.name in names or i.address in names}))


def _recognise(instance: Instance, current: Layout) -> _Member:
    """Find an instance of the target in the farm: by its name if it is given one, or else by its address."""
    by_name = next((old for old in current.instances if old.name == instance.name), None)
    by_address = next((old for old in current.instances if old.address == instance.address), None)
    unnamed = instance.name == instance.address
    old = (by_address or by_name) if unnamed else (by_name or by_address)
    if old is None:
        return _Member(instance, None)
    if unnamed:
        instance = replace(instance, name=old.name)
    if not instance.user and old.address == instance.address:
        instance = replace(instance, user=old.user)
    return _Member(instance, old)


def readdress(layout: Layout, readdressed: dict[str, Instance]) -> Layout:
    new = {old.address: address for address, old in readdressed.items()}

    def moved(cluster: ClusterLayout) -> ClusterLayout:
        instances = tuple(replace(i, address=new.get(i.address, i.address)) for i in cluster.instances)
        return replace(cluster, instances=instances)

    return replace(layout, clusters=tuple(map(moved, layout.clusters)))


def _cluster_ids(clusters: list[list[_Member]], current: Layout) -> list[int]:
    """Return each target cluster's id. It is that of its old members, or else of a cluster that goes."""
    home = {instance.name: cluster.id for cluster in current.clusters for instance in cluster.instances}
    found = [{home[member.old.name] for member in cluster if member.old} for cluster in clusters]
    claimed = [id_ for ids in found for id_ in ids]
    if any(len(ids) > 1 for ids in found) or len(set(claimed)) < len(claimed):
        raise ConfigError("an instance cannot change clusters in one reshard: remove it, then add it")
    left_out = [id_ for id_ in current.by_id if id_ not in claimed]
    unclaimed = chain(left_out, count(max(current.by_id) + 1))
    return [ids.pop() if ids else next(unclaimed) for ids in found]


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
    """Return the pins that stay. A pin outlives the removal of a mirror, but is never dropped unasked."""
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
    """Return why losing one zone would cost some key its write quorum, or None if it would not."""
    zones = {instance.address: instance.zone for instance in layout.instances if instance.zone}
    if not zones:
        return None
    total = len(layout.clusters)
    need = quorum.writes(total)
    for cell, _ in Grid([layout]).cells():
        clusters_in: Counter[str] = Counter()
        for cluster in layout.clusters:
            clusters_in.update({zones[address] for address in cluster.owners(*cell) if address in zones})
        for zone, lost in clusters_in.items():
            if total - lost < need:
                which = (
                    f"the key '{layout.pinned[cell.point]}'" if cell.point in layout.pinned else "some keys"
                )
                return (
                    f"losing the zone {zone} would leave {which} with {total - lost} of {total} clusters, "
                    f"and the write quorum is {need}"
                )
    return None
