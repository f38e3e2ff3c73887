"""What the farm needs to know."""

import re
from dataclasses import dataclass
from fractions import Fraction
from math import ceil

from roshi.errors import ConfigError
from roshi.pool.settings import one_of
from roshi.support.text import quoted

READ_STRATEGIES = [
    "SendAllReadQuorum",
    "SendQuorumReadQuorum",
    "SendAllReadAll",
    "SendAllReadFirstLinger",
    "SendVarReadFirstLinger",
    "SendOneReadOne",
]
REPAIR_STRATEGIES = ["RateLimitedRepairs", "AllRepairs", "NoRepairs"]
#: A server's, for each worker. Other processes have no cache unless they ask.
SERVER_CACHE_BYTES = 64 * 2**20
_QUORUM = re.compile(r"\d{1,9}|\d{1,3}(\.\d{1,9})?%", re.ASCII)


@dataclass(frozen=True)
class Quorum:
    """A count of clusters, or a percentage of them that is rounded up."""

    text: str = "51%"

    def __post_init__(self) -> None:
        if not _QUORUM.fullmatch(self.text):
            raise ConfigError(f"the write quorum must be a count or a percentage, not {quoted(self.text)}")

    def _asked(self, clusters: int) -> int:
        return ceil(Fraction(self.text[:-1]) * clusters / 100) if "%" in self.text else int(self.text)

    def check(self, clusters: int) -> None:
        if not 1 <= self._asked(clusters) <= clusters:
            raise ConfigError(f"the write quorum {self.text} must come to between 1 and {clusters} clusters")

    def writes(self, clusters: int) -> int:
        """Return the write quorum. It is capped, so that a running server survives a cluster's removal."""
        return max(1, min(self._asked(clusters), clusters))

    def reads(self, clusters: int) -> int:
        """Return the fewest clusters among which one is sure to have any acknowledged write."""
        return clusters - self.writes(clusters) + 1


@dataclass(frozen=True)
class FarmSettings:
    """The two thresholds are for SendVarReadFirstLinger, and the latency for SendQuorumReadQuorum too.

    Rates are for all workers together. `max_member_bytes` tells reads how long members may be, if known.
    """

    quorum: Quorum = Quorum()
    read_strategy: str = READ_STRATEGIES[0]
    threshold_keys_per_s: float = 2000
    threshold_latency_s: float = 0.05
    repair_strategy: str = REPAIR_STRATEGIES[0]
    repair_members_per_s: float = 1000
    max_member_bytes: int = 0
    cache_bytes: int = 0
    #: Reads that ask only some replicas prefer the instances in this zone.
    zone: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "read_strategy", one_of(self.read_strategy, READ_STRATEGIES, "read strategy")
        )
        repairs = one_of(self.repair_strategy, REPAIR_STRATEGIES, "repair strategy")
        object.__setattr__(self, "repair_strategy", repairs)
        if not (self.threshold_keys_per_s >= 0 and self.repair_members_per_s >= 0):
            raise ConfigError("a rate must be 0 or more")
        if type(self.cache_bytes) is not int or self.cache_bytes < 0:
            raise ConfigError("the cache's bytes must be an integer, 0 or more")
