"""The topology: a layout, perhaps a change to it, and an epoch. Every instance stores a copy.

A reshard goes through the steps below, each a new epoch. Servers on two neighbouring epochs are
safe together, because reads only ever come from owners that both epochs write to. An epoch is
published only once every instance has the one before, and an instance refuses callers that are
behind it, so no two epochs further apart are ever at work together.
"""

import json
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Self

import xxhash

from roshi.errors import ConfigError
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import MODULO, ClusterLayout, Layout
from roshi.pool.placement.slices import SliceMap

FORMAT = 1


class Step(StrEnum):
    PREPARE = "prepare"  # write old, read old
    COPY = "copy"  # write both, read old
    SWITCH = "switch"  # write both, read new
    FINISH = "finish"  # write new, read new


@dataclass(frozen=True)
class Change:
    """A reshard under way. `dead` holds the addresses that the operator has given up."""

    target: Layout
    step: Step = Step.PREPARE
    dead: tuple[str, ...] = ()


@dataclass(frozen=True)
class Topology:
    """`farm` tells one farm from another. Epoch 0 is a modulo farm that runs from its settings."""

    farm: str
    epoch: int
    layout: Layout
    change: Change | None = None

    @classmethod
    def first(cls, layout: Layout) -> Self:
        addresses = ",".join(sorted(instance.address for instance in layout.instances))
        return cls(xxhash.xxh3_64_hexdigest(addresses.encode()), int(layout.sharding != MODULO), layout)

    def next(self, layout: Layout, change: Change | None) -> Self:
        return replace(self, epoch=self.epoch + 1, layout=layout, change=change)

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

    @cached_property
    def instances(self) -> dict[str, Instance]:
        """Every instance involved that is not dead, by address."""
        everyone = (instance for layout in self.layouts for instance in layout.instances)
        return {instance.address: instance for instance in everyone if instance.address not in self.dead}

    def encode(self) -> bytes:
        change = self.change and {
            "target": _encode_layout(self.change.target),
            "step": self.change.step,
            "dead": self.change.dead,
        }
        layout = _encode_layout(self.layout)
        record = {
            "format": FORMAT,
            "farm": self.farm,
            "epoch": self.epoch,
            "layout": layout,
            "change": change,
        }
        return json.dumps(record, separators=(",", ":")).encode()

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        try:
            record = json.loads(stored)
            if record["format"] == FORMAT:
                found = record["change"]
                change = found and Change(
                    _decode_layout(found["target"]), Step(found["step"]), (*found["dead"],)
                )
                return cls(record["farm"], int(record["epoch"]), _decode_layout(record["layout"]), change)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise ConfigError(f"the stored topology is damaged: {error!r}") from None
        raise ConfigError(
            f"the stored topology has format {record['format']!r}, and this roshi reads {FORMAT}: upgrade it"
        )


def _encode_layout(layout: Layout) -> dict[str, Any]:
    # Points are hexadecimal strings, since many JSON readers round 64-bit integers.
    return {
        "sharding": layout.sharding,
        "hash": layout.hash,
        "max_size": layout.max_size,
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
    return Layout(record["sharding"], record["hash"], record["max_size"], clusters, pinned)
