"""What a farm keeps of each key, as an export's header records it. No I/O."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import inf
from typing import NamedTuple, Self

import msgspec

from roshi.errors import ConfigError, InputError
from roshi.events import UNITS_PER_SECOND
from roshi.pool.placement.layout import NO_MAX_SIZE, max_size_or_none
from roshi.pool.pool import Pool
from roshi.pool.topology.policies import MAX_POLICIES, Policies, Policy
from roshi.pool.topology.record import Topology
from roshi.support.text import duration, plural, quoted

MAX_LOSSES_SHOWN = 5


class Retention(NamedTuple):
    """A farm's max size and its policies."""

    max_size: int
    policies: Policies

    @classmethod
    def of(cls, topology: Topology) -> Self:
        return cls(topology.max_size, topology.policies)

    def encode(self) -> dict[str, object]:
        return {
            "max_size": max_size_or_none(self.max_size),
            "policies": msgspec.to_builtins(list(self.policies)),
        }

    @classmethod
    def decode(cls, header: Mapping[str, object] | None) -> Self | None:
        """Read the limits in a header. The first version of the export has none."""
        if header is None or "max_size" not in header:
            return None
        try:
            size, policies = msgspec.convert(
                (header["max_size"], header.get("policies")), tuple[int | None, list[Policy]]
            )
            if len(policies) > MAX_POLICIES or not all(map(_is_valid, [Policy(max_size=size), *policies])):
                raise ValueError("a value is out of range")
        except ValueError as error:
            raise InputError(
                f"the limits in the export's header are damaged ({error}): import the original"
            ) from None
        return cls(size or NO_MAX_SIZE, Policies(policies))

    def applied_to(self, topology: Topology) -> Topology:
        return replace(
            topology, layout=replace(topology.layout, max_size=self.max_size), policies=self.policies
        )

    def max_size_of(self, key: bytes) -> int:
        return self.policies.find(key).max_size or self.max_size

    def require_kept_in(
        self, pool: Pool, origin: str, prefix: bytes = b"", keys: Collection[bytes] = (), added: bytes = b""
    ) -> None:
        """Raise if that farm's limits would take events from a copy of the `origin`, which had these."""
        if losses := self.losses_in(pool, prefix, keys, added):
            raise ConfigError(tighter_limits(origin, losses))

    def losses_in(
        self, pool: Pool, prefix: bytes = b"", keys: Collection[bytes] = (), added: bytes = b""
    ) -> str:
        """Say what that farm's limits would take from a copy of data that had these, if anything."""
        return self.losses_under(Retention.of(pool.topology), pool.now_s(), prefix, keys, added)

    def losses_under(
        self,
        other: "Retention",
        now_s: float,
        prefix: bytes = b"",
        keys: Collection[bytes] = (),
        added: bytes = b"",
    ) -> str:
        """Say what the other limits would take from a copy of data that had these, if anything.

        The copy has the `keys`, or else all under the `prefix`, and `added` goes before their names.
        """
        governed = [policy.prefix for policy in self.policies]
        governed += [p.prefix.removeprefix(added) for p in other.policies if p.prefix.startswith(added)]
        parts = keys or [prefix, *(part for part in governed if part.startswith(prefix))]
        losses = []
        for part in sorted(set(parts)):
            if lost := self.losses(other, part, now_s, added):
                which = f"keys under {quoted(added + part)}" if added + part else "keys"
                losses.append(f"{which} would lose {' and '.join(lost)}")
        if len(losses) > MAX_LOSSES_SHOWN:
            losses[MAX_LOSSES_SHOWN:] = [f"and so on for {len(losses) - MAX_LOSSES_SHOWN} more"]
        return "; ".join(losses)

    def losses(self, other: "Retention", prefix: bytes, now_s: float, added: bytes = b"") -> list[str]:
        """List what the keys under a prefix's policy lose, if they go from these limits to the other."""
        before, after = self.policies.find(prefix), other.policies.find(added + prefix)
        losses = []
        max_size = other.max_size_of(added + prefix)
        if max_size < self.max_size_of(prefix):
            losses.append(f"all but their newest {plural(max_size, 'event')}")
        if before.keeps_older_than(after, now_s):
            if after.max_age_s is None:
                losses.append("the events that an earlier max age hides until its lift has ended")
            else:
                losses.append(f"all events older than {duration(after.max_age_s)}")
        return losses


def tighter_limits(origin: str, losses: str) -> str:
    """Say why a copy is refused, and what to do."""
    return (
        f"the farm to write to has tighter limits than {origin}: {losses}. Raise them with "
        "`roshi policy set` or `roshi reshard --max-size`, or give --accept-loss"
    )


def _is_valid(policy: Policy) -> bool:
    return (
        policy.unit in UNITS_PER_SECOND
        and (policy.max_size is None or 1 <= policy.max_size <= NO_MAX_SIZE)
        and (policy.max_age_s is None or 0 < policy.max_age_s < inf)
        and 0 <= (policy.max_ahead_s or 0) < inf
    )
