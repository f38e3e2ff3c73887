"""The topology: a layout, perhaps a change to it, and an epoch. Every instance stores a copy.

A reshard goes through the steps below, each a new epoch. Servers on two neighbouring epochs are
safe together, because reads only ever come from owners that both epochs write to. An epoch is
published only once every instance has the one before, and an instance refuses callers that are
behind it, so no two epochs further apart are ever at work together.
"""

import json
import secrets
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from itertools import zip_longest
from typing import Any, Self

from roshi.errors import ConfigError, InputError
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.lost_state.rule import Peers
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import MODULO, NO_MAX_SIZE, ClusterLayout, Layout, max_size_or_none
from roshi.pool.placement.slices import SliceMap
from roshi.pool.topology.policies import Policies, Policy

#: The format of new farms. Format 1 lacks floors and policies, and format 2 the journal. A process refuses
#: a later one than its own.
FORMAT = JOURNAL_FORMAT = 3


class Step(StrEnum):
    PREPARE = "prepare"  # write old, read old
    COPY = "copy"  # write both, read old
    SWITCH = "switch"  # write both, read new
    FINISH = "finish"  # write new, read new


@dataclass(frozen=True)
class LayoutChange:
    """A reshard under way. `dead` holds the addresses that the operator has given up.

    `reached` is the furthest step that the present copies went through, which tells an abort from a
    first pass. `former` names the readdressed instances that still answer at their old address, by
    that address. Both are lost when a format-1 release rewrites the record, so they are not compared.
    """

    target: Layout
    step: Step = Step.PREPARE
    dead: tuple[str, ...] = ()
    reached: Step | None = field(default=None, compare=False)
    former: dict[str, str] = field(default_factory=dict, compare=False)


@dataclass(frozen=True)
class Topology:
    """`farm` tells one farm from another. Epoch 0 is a modulo farm that runs from its settings.

    No journal tells what a change of limits hides, trims or shows again, and a reader may miss one that is
    soon undone. So `limits_epoch` is the last that changed the max size or the policies, and `lift_epoch` the
    last that lifted or lengthened a max age. Only format 3 stores them.
    """

    farm: str
    epoch: int
    layout: Layout
    change: LayoutChange | None = None
    format: int = 1
    policies: Policies = field(default_factory=Policies)
    journal: JournalLimits | None = None
    limits_epoch: int = field(default=0, compare=False)
    lift_epoch: int = field(default=0, compare=False)

    @classmethod
    def first(cls, layout: Layout) -> Self:
        farm = secrets.token_hex(8)
        return cls(farm, 0, layout) if layout.sharding == MODULO else cls(farm, 1, layout).upgraded()

    def upgraded(self) -> Self:
        return replace(self, format=FORMAT, journal=JournalLimits())

    def require_format(self, least: int, feature: str) -> None:
        if self.format < least:
            raise InputError(
                f"{feature} needs format {least}, and this farm has format {self.format}: run `roshi upgrade`"
            )

    def require_journal(self, feature: str) -> None:
        self.require_format(JOURNAL_FORMAT, feature)
        if not self.journal:
            raise InputError(f"{feature} needs the journal, which is off: run `roshi journal set`")

    def next(self, layout: Layout, change: LayoutChange | None) -> Self:
        later = replace(self, epoch=self.epoch + 1, layout=layout, change=change)
        return later if later.max_size == self.max_size else replace(later, limits_epoch=later.epoch)

    def with_policies(self, policies: Policies, now_s: float) -> Self:
        """For the next epoch."""
        epoch = self.epoch + 1
        lift_epoch = epoch if policies.keep_older_than(self.policies, now_s) else self.lift_epoch
        return replace(self, policies=policies, limits_epoch=epoch, lift_epoch=lift_epoch)

    @cached_property
    def fence(self) -> bytes:
        """What every call carries, and what `fence.lua` compares with the stored one."""
        return f"{self.farm}:{self.epoch}".encode() if self.epoch else b""

    @property
    def layouts(self) -> tuple[Layout, ...]:
        """The layout, and then the target if there is one."""
        return (self.layout, self.change.target) if self.change else (self.layout,)

    def _during(self, *, old: tuple[Step, ...], new: tuple[Step, ...]) -> tuple[Layout, ...]:
        if self.change is None:
            return (self.layout,)
        return (self.layout,) * (self.change.step in old) + (self.change.target,) * (self.change.step in new)

    @property
    def write_layouts(self) -> tuple[Layout, ...]:
        """The layouts whose owners take writes."""
        return self._during(
            old=(Step.PREPARE, Step.COPY, Step.SWITCH), new=(Step.COPY, Step.SWITCH, Step.FINISH)
        )

    @property
    def read_layouts(self) -> tuple[Layout, ...]:
        """The layouts in each of which a quorum must hold. A cluster is read as the last one has it."""
        return self._during(old=(Step.PREPARE, Step.COPY, Step.SWITCH), new=(Step.SWITCH, Step.FINISH))

    @property
    def max_size(self) -> int:
        return self.read_layouts[0].max_size

    @property
    def dead(self) -> tuple[str, ...]:
        return self.change.dead if self.change else ()

    @property
    def listed(self) -> list[Instance]:
        """The instances of the layout and then of the target, with the dead and with repeats."""
        return [instance for layout in self.layouts for instance in layout.instances]

    @cached_property
    def instances(self) -> dict[str, Instance]:
        """Every instance involved that is not dead, by address."""
        return {instance.address: instance for instance in self.listed if instance.address not in self.dead}

    @cached_property
    def peers(self) -> Peers:
        """The ring mixes the clusters."""
        columns = ([cluster.instances for cluster in layout.clusters] for layout in self.layouts)
        mixed = (i.address for clusters in columns for row in zip_longest(*clusters) for i in row if i)
        return Peers([(a, self.instances[a].name) for a in dict.fromkeys(mixed) if a in self.instances])

    def encode(self) -> bytes:
        record: dict[str, Any] = {
            "format": self.format,
            "farm": self.farm,
            "epoch": self.epoch,
            "layout": _encode_layout(self.layout),
            "change": self.change and _encode_change(self.change),
        }
        if self.format >= 2:
            record["policies"] = [
                asdict(policy) | {"prefix": policy.prefix.hex()} for policy in self.policies
            ]
        if self.format >= JOURNAL_FORMAT:
            record["journal"] = self.journal and asdict(self.journal)
            record |= {"limits_epoch": self.limits_epoch, "lift_epoch": self.lift_epoch}
        return json.dumps(record, separators=(",", ":")).encode()

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        try:
            record = json.loads(stored)
            if record["format"] in range(1, FORMAT + 1):
                return cls(
                    record["farm"],
                    int(record["epoch"]),
                    _decode_layout(record["layout"]),
                    record["change"] and _decode_change(record["change"]),
                    record["format"],
                    Policies(map(_decode_policy, record.get("policies", ()))),
                    JournalLimits(**record["journal"]) if record.get("journal") else None,
                    int(record.get("limits_epoch", 0)),
                    int(record.get("lift_epoch", 0)),
                )
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise ConfigError(f"the stored topology is damaged: {error!r}") from None
        raise ConfigError(
            f"the stored topology has format {record['format']!r}, "
            f"and this roshi reads up to {FORMAT}: upgrade it"
        )


def _encode_change(change: LayoutChange) -> dict[str, Any]:
    record = {"target": _encode_layout(change.target), "step": change.step, "dead": change.dead}
    return record | {name: value for name in ("reached", "former") if (value := getattr(change, name))}


def _decode_change(record: dict[str, Any]) -> LayoutChange:
    return LayoutChange(
        _decode_layout(record["target"]),
        Step(record["step"]),
        (*record["dead"],),
        Step(record["reached"]) if "reached" in record else None,
        record.get("former", {}),
    )


def _decode_policy(record: dict[str, Any]) -> Policy:
    return replace(Policy(**record), prefix=bytes.fromhex(record["prefix"]))


def _encode_layout(layout: Layout) -> dict[str, Any]:
    # Points are hexadecimal strings, since many JSON readers round 64-bit integers.
    return {
        "sharding": layout.sharding,
        "hash": layout.hash,
        "max_size": max_size_or_none(layout.max_size),
        "pinned": {f"{point:016x}": key for point, key in sorted(layout.pinned.items())},
        "clusters": [
            {
                "id": cluster.id,
                "instances": [asdict(instance) for instance in cluster.instances],
                "slices": cluster.slices and [[f"{s.start:016x}", s.owner] for s in cluster.slices],
                "pins": {f"{point:016x}": names for point, names in sorted(cluster.pins.items())},
            }
            for cluster in layout.clusters
        ],
    }


def _decode_layout(record: dict[str, Any]) -> Layout:
    clusters = tuple(
        ClusterLayout(
            cluster["id"],
            tuple(Instance(**instance) for instance in cluster["instances"]),
            cluster["slices"] and SliceMap.of((int(start, 16), owner) for start, owner in cluster["slices"]),
            {int(point, 16): tuple(names) for point, names in cluster["pins"].items()},
        )
        for cluster in record["clusters"]
    )
    pinned = {int(point, 16): key for point, key in record["pinned"].items()}
    return Layout(record["sharding"], record["hash"], record["max_size"] or NO_MAX_SIZE, clusters, pinned)
