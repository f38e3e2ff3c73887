"""The topology is a layout, perhaps a change to it, and an epoch. Every instance stores a copy.

A reshard goes through the steps below, each a new epoch. Servers on two neighbouring epochs are
safe together, because reads only ever come from owners that both epochs write to. An epoch is
published only once every instance has the one before, and an instance refuses callers that are
behind it, so no two epochs further apart are ever at work together.
"""

import secrets
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from itertools import zip_longest
from typing import Self

from roshi.errors import InputError
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.lost_state.rule import Peers
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import MODULO, Layout
from roshi.pool.topology.policies import Policies

#: The one format that is served. `roshi upgrade` brings a farm of an earlier one to it.
FORMAT = 3


class Step(StrEnum):
    PREPARE = "prepare"  # write old, read old
    COPY = "copy"  # write both, read old
    SWITCH = "switch"  # write both, read new
    FINISH = "finish"  # write new, read new


@dataclass(frozen=True)
class LayoutChange:
    """A reshard that is under way."""

    target: Layout
    step: Step = Step.PREPARE
    #: The addresses that the operator has given up.
    dead: tuple[str, ...] = ()
    #: The furthest step that the present copies went through. After a step back it is later than `step`.
    reached: Step = Step.PREPARE
    #: The names of the readdressed instances that still answer at their old address, by that address.
    former: dict[str, str] = field(default_factory=dict)
    #: Whether the reshard is being undone. Whoever resumes it then goes on backwards.
    aborting: bool = False


@dataclass(frozen=True)
class Topology:
    """The shape and the limits of a farm at one epoch.

    `farm` tells one farm from another. Epoch 0 is a modulo farm, which stores no topology and runs from
    its settings.

    No journal tells what a change of limits hides or trims, and a reader may miss one that is soon undone.
    So `limits_epoch` is the last epoch that changed the max size or the policies, or that removed a floor.

    A backup tells that keys were lost by the names of their instances' losses, which leave the farm with
    those instances. So each of `past_losses` has such names, as "INSTANCE LOSS", for all copies of some keys.
    """

    farm: str
    epoch: int
    layout: Layout
    change: LayoutChange | None = None
    policies: Policies = field(default_factory=Policies)
    journal: JournalLimits | None = None
    limits_epoch: int = 0
    past_losses: tuple[tuple[str, ...], ...] = ()
    format: int = FORMAT

    @classmethod
    def first(cls, layout: Layout) -> Self:
        """Return the topology that a new farm starts with."""
        farm = secrets.token_hex(8)
        if layout.sharding == MODULO:
            return cls(farm, 0, layout)
        return cls(farm, 1, layout, journal=JournalLimits())

    @property
    def needs_upgrade(self) -> bool:
        """Whether this is a modulo farm that stores no topology, or a record of an earlier format."""
        return not self.epoch or self.format < FORMAT

    def require_stored(self, feature: str) -> None:
        """Refuse a feature that the original's layout has no room for."""
        if not self.epoch:
            raise InputError(
                f"{feature} needs a stored topology, which a modulo farm lacks: run `roshi upgrade`"
            )

    def require_journal(self, feature: str) -> None:
        self.require_stored(feature)
        if not self.journal:
            raise InputError(f"{feature} needs the journal, which is off: run `roshi journal set`")

    def next(self, layout: Layout, change: LayoutChange | None) -> Self:
        """Return the topology of the next epoch, which is always in the current format."""
        later = replace(self, epoch=self.epoch + 1, layout=layout, change=change)
        if self.needs_upgrade:
            later = replace(later, format=FORMAT, journal=JournalLimits())
        if later.max_size != self.max_size:
            later = replace(later, limits_epoch=later.epoch)
        return later

    def is_same_as(self, other: "Topology") -> bool:
        """Say whether both are one record.

        A copy that version 0.3.0 has stored on an instance lacks two fields. To take it for a rival's record
        would stop every later reshard.
        """
        return self._without_later_fields() == other._without_later_fields()

    def _without_later_fields(self) -> Self:
        change = replace(self.change, aborting=False) if self.change else None
        return replace(self, change=change, past_losses=())

    def with_policies(self, policies: Policies) -> Self:
        """Return this topology with the policies that the next epoch is to have."""
        return replace(self, policies=policies, limits_epoch=self.epoch + 1)

    @cached_property
    def fence(self) -> bytes:
        """What every call carries, and what `fence.lua` compares with the stored one."""
        return f"{self.farm}:{self.epoch}".encode() if self.epoch else b""

    @property
    def layouts(self) -> tuple[Layout, ...]:
        """The layout, and then the target if there is one."""
        return (self.layout, self.change.target) if self.change else (self.layout,)

    @property
    def goal(self) -> Layout:
        """The layout that the farm will have once no reshard is under way."""
        return self.change.target if self.change and not self.change.aborting else self.layout

    @property
    def write_layouts(self) -> tuple[Layout, ...]:
        """The layouts whose owners take writes."""
        if self.change is None or self.change.step is Step.PREPARE:
            return (self.layout,)
        if self.change.step is Step.FINISH:
            return (self.change.target,)
        return self.layouts

    @property
    def read_layouts(self) -> tuple[Layout, ...]:
        """The layouts in each of which a quorum must hold. A cluster is read as the last one has it."""
        if self.change is None or self.change.step in (Step.PREPARE, Step.COPY):
            return (self.layout,)
        if self.change.step is Step.FINISH:
            return (self.change.target,)
        return self.layouts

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
        """Who keeps whose counter. Neighbours in the ring are from different clusters where they can be."""
        names: dict[str, str] = {}
        for layout in self.layouts:
            for row in zip_longest(*(cluster.instances for cluster in layout.clusters)):
                for instance in row:
                    if instance and instance.address in self.instances:
                        names[instance.address] = self.instances[instance.address].name
        return Peers(list(names.items()))
