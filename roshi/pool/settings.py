"""What the pool needs to know."""

import re
from dataclasses import dataclass, field

from roshi.errors import ConfigError
from roshi.pool.connections.address import spell_farm
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.placement.instances import FarmSpec
from roshi.pool.placement.layout import MODULO, NO_MAX_SIZE, Layout, spell_max_size
from roshi.pool.placement.sharding import GENERATORS, MODULO_HASHES
from roshi.support.text import quoted

#: The original's default. Only a modulo farm has it, since its data is shared with the original.
MODULO_MAX_SIZE = 10_000


def one_of(value: str, names: list[str], what: str) -> str:
    """Return the name that a value means, in upper or lower case."""
    for name in names:
        if name.lower() == value.lower():
            return name
    raise ConfigError(f"unknown {what} {quoted(value)}: use one of {', '.join(names)}")


def parse_max_size(text: str) -> int:
    """Return the value of `--max-size`, which is a number or `none`."""
    if text.lower() == "none":
        return NO_MAX_SIZE
    if not (re.fullmatch(r"\d{1,10}", text, re.ASCII) and 1 <= int(text) <= NO_MAX_SIZE):
        raise ConfigError(f"--max-size must be `none` or from 1 to {NO_MAX_SIZE}, not {quoted(text)}")
    return int(text)


@dataclass(frozen=True)
class PoolSettings:
    """`sharding`, `hash` and `max_size` shape a farm that stores no topology. None means "not said"."""

    spec: FarmSpec
    sharding: str | None = None
    hash: str | None = None
    max_size: int | None = None
    connection: ConnectionSettings = field(default_factory=ConnectionSettings)

    def __post_init__(self) -> None:
        if self.sharding is not None:
            object.__setattr__(self, "sharding", one_of(self.sharding, [*GENERATORS, MODULO], "sharding"))
        if self.hash is not None:
            object.__setattr__(self, "hash", one_of(self.hash, [*MODULO_HASHES], "hash"))
            if self.sharding != MODULO:
                raise ConfigError("a hash can be chosen only with --sharding modulo")
        if self.max_size is not None and not 1 <= self.max_size <= NO_MAX_SIZE:
            raise ConfigError(f"the max size must be from 1 to {NO_MAX_SIZE}")

    def layout(self) -> Layout:
        max_size = self.max_size or (MODULO_MAX_SIZE if self.sharding == MODULO else NO_MAX_SIZE)
        return Layout.first(self.spec, self.sharding or "slicing", self.hash or "murmur3", max_size)

    def differences(self, stored: Layout) -> list[str]:
        """Where these settings say something other than the stored layout."""
        found = []
        if self.sharding not in (None, stored.sharding):
            found.append(f"sharding {self.sharding} (stored: {stored.sharding})")
        if self.max_size not in (None, stored.max_size):
            found.append(
                f"max_size {spell_max_size(self.max_size)} (stored: {spell_max_size(stored.max_size)})"
            )
        theirs = {frozenset((i.address, i.weight) for i in c.instances) for c in stored.clusters}
        mine = {frozenset((i.address, i.weight) for i in cluster) for cluster in self.spec.clusters}
        only_a_way_in = len(self.spec.instances) == 1 and self.spec.instances[0].address in {
            instance.address for instance in stored.instances
        }
        if mine != theirs and not only_a_way_in:
            spelled = spell_farm(cluster.instances for cluster in stored.clusters)
            found.append(f"the instances or their weights (stored: {spelled})")
        return found
