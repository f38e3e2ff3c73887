"""This module turns a topology into the JSON record that instances store, and back. No I/O.

docs/formats.md describes the record. A field with a default is one that some release did not write.
Points of the hash space are hexadecimal strings, since many JSON readers round 64-bit integers.
"""

from dataclasses import asdict

from msgspec import UNSET, Struct, UnsetType, json, structs

from roshi.errors import ConfigError
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import NO_MAX_SIZE, ClusterLayout, Layout, max_size_or_none
from roshi.pool.placement.slices import SliceMap
from roshi.pool.topology.policies import LiftingPolicy, Policies, Policy
from roshi.pool.topology.record import FORMAT, LayoutChange, Step, Topology


class _Cluster(Struct):
    id: int
    instances: tuple[Instance, ...]
    slices: list[tuple[str, str]] | None
    pins: dict[str, tuple[str, ...]]


class _Layout(Struct):
    sharding: str
    hash: str | None
    max_size: int | None
    pinned: dict[str, str]
    clusters: list[_Cluster]


class _Change(Struct, omit_defaults=True):
    target: _Layout
    step: Step
    dead: tuple[str, ...]
    reached: Step | None = None
    former: dict[str, str] = {}
    aborting: bool = False


class _Policy(Struct, omit_defaults=True):
    prefix: str
    max_size: int | None
    max_age_s: float | None
    max_ahead_s: float | None
    unit: str
    expired_through: float | None = None


class _Header(Struct):
    format: int


class _Record(_Header):
    farm: str
    epoch: int
    layout: _Layout
    change: _Change | None
    policies: list[_Policy] = []
    journal: JournalLimits | None = None
    limits_epoch: int = 0
    past_losses: tuple[tuple[str, ...], ...] | UnsetType = UNSET


def encode(topology: Topology) -> bytes:
    record = _Record(
        format=topology.format,
        farm=topology.farm,
        epoch=topology.epoch,
        layout=_encode_layout(topology.layout),
        change=_encode_change(topology.change) if topology.change else None,
        policies=[_encode_policy(policy) for policy in topology.policies],
        journal=topology.journal,
        limits_epoch=topology.limits_epoch,
        past_losses=topology.past_losses or UNSET,
    )
    return json.encode(record)


def decode(stored: bytes) -> Topology:
    """Read a record of this format or an earlier one. An instance can return from a snapshot with either."""
    try:
        stored_format = json.decode(stored, type=_Header).format
        if 1 <= stored_format <= FORMAT:
            return _decode_record(json.decode(stored, type=_Record))
    except ValueError as error:
        raise ConfigError(f"the stored topology is damaged: {error}") from None
    raise ConfigError(
        f"the stored topology has format {stored_format}, and this roshi serves format {FORMAT}: "
        "install a later version"
    )


def _decode_record(record: _Record) -> Topology:
    return Topology(
        format=record.format,
        farm=record.farm,
        epoch=record.epoch,
        layout=_decode_layout(record.layout),
        change=_decode_change(record.change) if record.change else None,
        policies=Policies(_decode_policy(policy) for policy in record.policies),
        journal=record.journal,
        limits_epoch=record.limits_epoch,
        past_losses=() if record.past_losses is UNSET else record.past_losses,
    )


def _encode_change(change: LayoutChange) -> _Change:
    target = _encode_layout(change.target)
    return _Change(target, change.step, change.dead, change.reached, change.former, change.aborting)


def _decode_change(change: _Change) -> LayoutChange:
    reached = change.reached
    if reached is None:  # format 1 may not say, so take the step that trusts the fewest copies
        reached = Step.COPY if change.step in (Step.PREPARE, Step.COPY) else Step.FINISH
    target = _decode_layout(change.target)
    return LayoutChange(target, change.step, change.dead, reached, change.former, change.aborting)


def _encode_policy(policy: Policy) -> _Policy:
    fields = asdict(policy)
    fields["prefix"] = policy.prefix.hex()
    return _Policy(**fields)


def _decode_policy(policy: _Policy) -> Policy:
    fields = structs.asdict(policy)
    fields["prefix"] = bytes.fromhex(policy.prefix)
    if policy.expired_through is not None:
        return LiftingPolicy(**fields)
    del fields["expired_through"]
    return Policy(**fields)


def _encode_layout(layout: Layout) -> _Layout:
    pinned = {f"{point:016x}": key for point, key in sorted(layout.pinned.items())}
    clusters = [_encode_cluster(cluster) for cluster in layout.clusters]
    return _Layout(layout.sharding, layout.hash, max_size_or_none(layout.max_size), pinned, clusters)


def _decode_layout(layout: _Layout) -> Layout:
    pinned = {int(point, 16): key for point, key in layout.pinned.items()}
    clusters = tuple(_decode_cluster(cluster) for cluster in layout.clusters)
    return Layout(layout.sharding, layout.hash, layout.max_size or NO_MAX_SIZE, clusters, pinned)


def _encode_cluster(cluster: ClusterLayout) -> _Cluster:
    slices = None
    if cluster.slices is not None:
        slices = [(f"{piece.start:016x}", piece.owner) for piece in cluster.slices]
    pins = {f"{point:016x}": names for point, names in sorted(cluster.pins.items())}
    return _Cluster(cluster.id, cluster.instances, slices, pins)


def _decode_cluster(cluster: _Cluster) -> ClusterLayout:
    slices = None
    if cluster.slices is not None:
        slices = SliceMap.of((int(start, 16), owner) for start, owner in cluster.slices)
    pins = {int(point, 16): names for point, names in cluster.pins.items()}
    return ClusterLayout(cluster.id, cluster.instances, slices, pins)
