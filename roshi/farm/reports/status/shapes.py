"""The report, as it is sent in JSON."""

from dataclasses import dataclass, field
from typing import Literal

#: The hash space from left to right: each slice's owner, as an index of `instances`, and its width.
SliceWidths = list[tuple[int, float]]


@dataclass
class InstanceStatus:
    """One instance. `keys` counts Redis keys: one or two for each of ours, and our few records.

    `emptied` says that it has lost state. `share` is its part of its cluster's keys as reads find them now,
    and `target_share` the part that a reshard under way will leave it. `health` is one word for it all.
    """

    name: str
    address: str
    zone: str | None
    weight: float
    share: float
    up: bool = False
    problem: str | None = None
    emptied: bool = False
    latency_ms: float | None = None
    keys: int | None = None
    memory_bytes: int | None = None
    warnings: list[str] = field(default_factory=list)
    health: Literal["up", "down", "dead", "no writes", "lost state", "wrong identity"] = "up"
    wrong_identity: str | None = None
    max_memory_bytes: int | None = None
    target_share: float | None = None


@dataclass
class ClusterStatus:
    """One cluster. `map` is empty for modulo placement, and `target_map` is set if a reshard changes it."""

    id: int
    slices: int | None
    instances: list[InstanceStatus]
    map: SliceWidths = field(default_factory=list)
    target_map: SliceWidths | None = None


@dataclass
class Advice:
    """Something wrong, what to do about it, and the shell command that does it.

    A `fault` costs the farm a copy now. A `risk` does no harm yet.
    """

    severity: Literal["fault", "risk"]
    instances: list[str]
    message: str
    cure: str
    command: str | None


@dataclass
class ReshardProgress:
    """How far a reshard, running or stopped, has come in the work that `label` describes."""

    label: str
    done: int
    total: int | None


@dataclass
class JournalStatus:
    """Its limits, and how far back the shortest of the instances' journals reaches."""

    max_age_s: float
    max_bytes: int
    reach_s: float


@dataclass
class Status:
    """The farm. `ready` says that every key can reach its write quorum. `reshard` is a reshard's step.

    `health` is "degraded" for a farm that is ready in spite of a fault. `at_risk` then says what the
    faults mean for the keys. A modulo farm stores no topology, and so has no `format`.
    """

    ready: bool
    epoch: int
    sharding: str
    max_size: int | None
    write_quorum: int
    reshard: str | None
    pinned: list[str]
    last_walk: float | None
    clusters: list[ClusterStatus]
    health: Literal["ready", "degraded", "not ready"] = "ready"
    at_risk: list[str] = field(default_factory=list)
    advice: list[Advice] = field(default_factory=list)
    progress: ReshardProgress | None = None
    format: int | None = None
    policies: list[str] = field(default_factory=list)
    reshard_state: Literal["under way", "being aborted", "stopped"] | None = None
    journal: JournalStatus | None = None
    #: Whether the reshard is being undone, also while that has stopped.
    aborting: bool = False

    @property
    def instances(self) -> list[InstanceStatus]:
        return [instance for cluster in self.clusters for instance in cluster.instances]
