"""These are the instances of a farm, as its farm string lists them."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Instance:
    """One Redis server, as the topology stores it. `user` is set if it wants a password."""

    name: str
    address: str
    weight: float = 1.0
    zone: str | None = None
    user: str | None = None


@dataclass(frozen=True)
class Login:
    user: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class FarmSpec:
    """A parsed farm string. Passwords are kept apart, by address, so that nothing stores them."""

    clusters: tuple[tuple[Instance, ...], ...]
    logins: dict[str, Login]
    #: redis-py's TLS options, for each `rediss://` address.
    tls_options: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)

    @property
    def instances(self) -> list[Instance]:
        return [instance for cluster in self.clusters for instance in cluster]
