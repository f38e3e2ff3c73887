"""Policies: a cap, a maximum age and a limit on future scores, for the keys with some prefix. No I/O."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Self

from roshi.events import UNITS_PER_SECOND
from roshi.pool.placement.layout import spell_max_size
from roshi.support.text import duration

MAX_POLICIES = 1_000


@dataclass(frozen=True)
class Policy:
    """None means no limit, and for `max_size` the farm's own. Scores are times since 1970, in `unit`."""

    prefix: bytes = b""
    max_size: int | None = None
    max_age_s: float | None = None
    max_ahead_s: float | None = None
    unit: str = "s"

    def __str__(self) -> str:
        """Spell its limits as the options that set them."""
        options = []
        if self.max_size:
            options.append(f"--max-size {spell_max_size(self.max_size)}")
        if self.max_age_s is not None:
            options.append(f"--max-age {duration(self.max_age_s)}")
        if self.max_ahead_s is not None:
            options.append(f"--max-ahead {duration(self.max_ahead_s)}")
        if self.max_age_s is not None or self.max_ahead_s is not None:
            options.append(f"--unit {self.unit}")
        return " ".join(options) or "no limits of its own"

    def expiry(self, now_s: float) -> float | None:
        """Return the score at or below which events have expired."""
        return None if self.max_age_s is None else (now_s - self.max_age_s) * UNITS_PER_SECOND[self.unit]

    def keeps_older_than(self, other: "Policy", now_s: float) -> bool:
        """Whether it keeps some event that has expired under the other."""
        ours, theirs = self.expiry(now_s), other.expiry(now_s)
        return theirs is not None and (ours is None or ours < theirs)

    def settled(self) -> "Policy":
        """Return the policy as it is once no lift is under way."""
        return Policy(self.prefix, self.max_size, self.max_age_s, self.max_ahead_s, self.unit)

    def ceiling(self, now_s: float) -> float | None:
        """Return the highest score that a write may have."""
        return None if self.max_ahead_s is None else (now_s + self.max_ahead_s) * UNITS_PER_SECOND[self.unit]


@dataclass(frozen=True)
class LiftingPolicy(Policy):
    """The policy of keys whose max age is being lifted or lengthened.

    What had expired before stays hidden, up to the score `expired_through`, until it has been removed.
    """

    expired_through: float = 0.0

    def expiry(self, now_s: float) -> float:
        own = super().expiry(now_s)
        return self.expired_through if own is None else max(own, self.expired_through)


NO_POLICY = Policy()


class Policies(tuple[Policy, ...]):
    """The policy with the longest prefix applies to a key, whole: it inherits nothing from shorter ones.

    They are in the order of their prefixes. Of two with one prefix, the later counts.
    """

    _by_prefix: dict[bytes, Policy]
    _lengths: list[int]

    def __new__(cls, policies: Iterable[Policy] = ()) -> Self:
        by_prefix = {policy.prefix: policy for policy in policies}
        self = super().__new__(cls, (by_prefix[prefix] for prefix in sorted(by_prefix)))
        self._by_prefix, self._lengths = by_prefix, sorted(set(map(len, by_prefix)), reverse=True)
        return self

    def find(self, key: bytes) -> Policy:
        for length in self._lengths:
            if policy := self._by_prefix.get(key[:length]):
                return policy
        return NO_POLICY

    def expiries(self, keys: Iterable[bytes], now_s: float) -> dict[bytes, float]:
        """Return the score at or below which events have expired, for each key that has a max age."""
        return {key: at for key in keys if (at := self.find(key).expiry(now_s)) is not None}

    @property
    def lifting(self) -> list[LiftingPolicy]:
        return [policy for policy in self if isinstance(policy, LiftingPolicy)]

    def settled(self) -> "Policies":
        return Policies(policy.settled() for policy in self)

    def on_the_way_to(self, wanted: "Policies", now_s: float) -> "Policies":
        """Return policies with the wanted limits, which go on hiding all that has expired under these."""
        policies = []
        for prefix in self._by_prefix.keys() | wanted._by_prefix.keys():
            before, after = self.find(prefix), replace(wanted.find(prefix), prefix=prefix)
            expired_through = before.expiry(now_s)
            if expired_through is not None and after.keeps_older_than(before, now_s):
                after = LiftingPolicy(**asdict(after), expired_through=expired_through)
            policies.append(after)
        return Policies(policies)

    def without(self, prefix: bytes) -> "Policies":
        return Policies(policy for policy in self if policy.prefix != prefix)
