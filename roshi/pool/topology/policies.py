"""Policies: a cap, a maximum age and a limit on future scores, for the keys with some prefix. No I/O."""

from collections.abc import Iterable
from dataclasses import dataclass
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
        """Its limits, as the options that set them."""
        times = {"--max-age": self.max_age_s, "--max-ahead": self.max_ahead_s}
        options = [f"{name} {duration(seconds)}" for name, seconds in times.items() if seconds is not None]
        size = [f"--max-size {spell_max_size(self.max_size)}"] if self.max_size else []
        return " ".join(size + options + [f"--unit {self.unit}"] * bool(options)) or "no limits of its own"

    def expiry(self, now_s: float) -> float | None:
        """The score at or below which events have expired."""
        return None if self.max_age_s is None else (now_s - self.max_age_s) * UNITS_PER_SECOND[self.unit]

    def keeps_older_than(self, other: "Policy", now_s: float) -> bool:
        """Whether it keeps some event that has expired under the other."""
        ours, theirs = self.expiry(now_s), other.expiry(now_s)
        return theirs is not None and (ours is None or ours < theirs)

    def ceiling(self, now_s: float) -> float | None:
        """The highest score that a write may have."""
        return None if self.max_ahead_s is None else (now_s + self.max_ahead_s) * UNITS_PER_SECOND[self.unit]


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
        """For the keys with a maximum age, the score at or below which their events have expired."""
        return {key: at for key in keys if (at := self.find(key).expiry(now_s)) is not None}

    def keep_older_than(self, other: "Policies", now_s: float) -> bool:
        """Whether they keep some event that has expired under the others."""
        prefixes = self._by_prefix.keys() | other._by_prefix.keys()
        return any(self.find(prefix).keeps_older_than(other.find(prefix), now_s) for prefix in prefixes)

    def without(self, prefix: bytes) -> "Policies":
        return Policies(policy for policy in self if policy.prefix != prefix)
