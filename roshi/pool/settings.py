"""What the pool needs to know."""

from dataclasses import dataclass
from math import inf
from pathlib import Path

from roshi.errors import ConfigError
from roshi.pool.address import FarmSpec
from roshi.pool.hashing import MODULO_HASHES
from roshi.pool.layout import MODULO, Layout
from roshi.pool.sharding import GENERATORS
from roshi.text import quoted

DEFAULT_MAX_SIZE = 10_000
MAX_MAX_SIZE = 2**32


def one_of(value: str, names: list[str], what: str) -> str:
    """The name that a value means, in any case."""
    for name in names:
        if name.lower() == value.lower():
            return name
    raise ConfigError(f"unknown {what} {quoted(value)}: use one of {', '.join(names)}")


@dataclass(frozen=True)
class ConnectionSettings:
    """`timeout_s` is how long an instance may stay silent while calls wait for it."""

    timeout_s: float = 1.0
    connect_timeout_s: float | None = None
    password_file: Path | str | None = None
    ca_file: Path | str | None = None
    cert_file: Path | str | None = None
    key_file: Path | str | None = None

    def __post_init__(self) -> None:
        if not all(0 < limit < inf for limit in (self.timeout_s, self.connect_timeout_s or self.timeout_s)):
            raise ConfigError("a Redis timeout must be above 0")


@dataclass(frozen=True)
class PoolSettings:
    """`sharding`, `hash` and `max_size` shape a farm that stores no topology. None means "not said"."""

    spec: FarmSpec
    sharding: str | None = None
    hash: str | None = None
    max_size: int | None = None
    connection: ConnectionSettings = ConnectionSettings()

    def __post_init__(self) -> None:
        if self.sharding is not None:
            object.__setattr__(self, "sharding", one_of(self.sharding, [*GENERATORS, MODULO], "sharding"))
        if self.hash is not None:
            object.__setattr__(self, "hash", one_of(self.hash, [*MODULO_HASHES], "hash"))
            if self.sharding != MODULO:
                raise ConfigError("a hash can be chosen only with --sharding modulo")
        if self.max_size is not None and not 1 <= self.max_size <= MAX_MAX_SIZE:
            raise ConfigError(f"the max size must be from 1 to {MAX_MAX_SIZE}")

    def layout(self) -> Layout:
        return Layout.first(
            self.spec, self.sharding or "slicing", self.hash or "murmur3", self.max_size or DEFAULT_MAX_SIZE
        )

    def differences(self, stored: Layout) -> list[str]:
        """Where these settings say something other than the stored layout."""
        found = [
            f"{name} {mine} (stored: {getattr(stored, name)})"
            for name in ("sharding", "max_size")
            if (mine := getattr(self, name)) not in (None, getattr(stored, name))
        ]
        mine = {frozenset((i.address, i.weight) for i in cluster) for cluster in self.spec.clusters}
        if mine != {frozenset((i.address, i.weight) for i in c.instances) for c in stored.clusters}:
            addresses = ";".join(",".join(cluster.addresses.values()) for cluster in stored.clusters)
            found.append(f"the instances or their weights (stored: {addresses})")
        return found
