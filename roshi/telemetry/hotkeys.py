"""One worker's traffic over the last minute, by key and by instance, estimated from samples. No I/O."""

from base64 import b64encode
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypedDict, TypeVar

WINDOW_S = 60
BUCKET_S = 5
#: A bucket that is closed, or has more than MAX_OPEN_KEYS, keeps only its KEPT_KEYS hottest.
MAX_OPEN_KEYS, KEPT_KEYS = 4_096, 64
REPORTED_KEYS = 32
#: A longer key is counted under its beginning, followed by CUT.
MAX_KEY_BYTES, CUT = 1_024, b"..."
#: A key that was sampled less often may just have been lucky.
MIN_SAMPLES = 3
#: A key with fewer operations in a window is not hot, however quiet the others are.
MIN_OPERATIONS = 10

K = TypeVar("K")

#: For a key, the instances that work for it, each with its part of one operation.
Spread = Callable[[bytes], Iterable[tuple[str, float]]]


class Rates(TypedDict):
    """Operations a second, over so many `seconds`. Keys are in base64, and instances go by address."""

    seconds: float
    total: float
    keys: dict[str, float]
    instances: dict[str, float]


@dataclass
class _Bucket:
    """The operations of a few seconds. A key with no more than `noise` may just have been lucky."""

    started_s: float
    epoch: int
    total: float = 0
    noise: float = 0
    keys: dict[bytes, float] = field(default_factory=dict)
    instances: dict[str, float] = field(default_factory=dict)

    def prune(self) -> None:
        self.keys = dict(Counter(self.keys).most_common(KEPT_KEYS))


class HotKeys:
    """Counts of the reads or of the writes. A new epoch starts a new bucket, since keys may have moved."""

    def __init__(self, now_s: float) -> None:
        self._buckets = deque([_Bucket(now_s, 0)], maxlen=2 * WINDOW_S // BUCKET_S)
        self._now_s = now_s

    def add(self, samples: list[bytes], weight: float, now_s: float, epoch: int, spread: Spread) -> None:
        """Count the operations since the last call. Each sample stands for `weight` of them."""
        bucket = self._buckets[-1]
        if epoch != bucket.epoch or self._now_s - bucket.started_s >= BUCKET_S:
            bucket.prune()
            bucket = _Bucket(self._now_s, epoch)
            self._buckets.append(bucket)
        self._now_s = now_s
        while self._buckets[0] is not bucket and now_s - self._buckets[0].started_s > WINDOW_S:
            self._buckets.popleft()
        bucket.total += len(samples) * weight
        if weight > 1:
            bucket.noise = max(bucket.noise, (MIN_SAMPLES - 0.5) * weight)
        keys, instances = bucket.keys, bucket.instances
        for key, count in Counter(samples).items():
            name = key if len(key) <= MAX_KEY_BYTES else key[:MAX_KEY_BYTES] + CUT
            keys[name] = keys.get(name, 0) + count * weight
            for address, part in spread(key):
                instances[address] = instances.get(address, 0) + count * weight * part
        if len(keys) > MAX_OPEN_KEYS:
            bucket.prune()

    def rates(self, *, this_epoch: bool = False) -> Rates:
        buckets = [b for b in self._buckets if not this_epoch or b.epoch == self._buckets[-1].epoch]
        seconds = max(self._now_s - buckets[0].started_s, 1)
        keys = add_up(bucket.keys for bucket in buckets)
        noise = max(bucket.noise for bucket in buckets)
        hottest = Counter(keys).most_common(REPORTED_KEYS)
        return Rates(
            seconds=seconds,
            total=sum(bucket.total for bucket in buckets) / seconds,
            keys={b64encode(key).decode(): count / seconds for key, count in hottest if count > noise},
            instances={a: count / seconds for a, count in add_up(b.instances for b in buckets).items()},
        )


def add_up(parts: Iterable[dict[K, float]]) -> dict[K, float]:
    sums: dict[K, float] = {}
    for part in parts:
        for name, amount in part.items():
            sums[name] = sums.get(name, 0) + amount
    return sums


def combine(workers: list[Rates]) -> Rates:
    """Add up the workers' rates, and leave out the keys that all of them together hardly used."""
    keys = add_up(rates["keys"] for rates in workers)
    counts = add_up(
        {key: per_s * rates["seconds"] for key, per_s in rates["keys"].items()} for rates in workers
    )
    return Rates(
        seconds=max((rates["seconds"] for rates in workers), default=0),
        total=sum(rates["total"] for rates in workers),
        keys={key: per_s for key, per_s in keys.items() if round(counts[key]) >= MIN_OPERATIONS},
        instances=add_up(rates["instances"] for rates in workers),
    )
