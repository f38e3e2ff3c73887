"""A fair sample of the keys that requests name, in fixed memory. No I/O."""

import random
from collections.abc import Callable, Sequence
from math import log
from typing import Generic, TypeVar

MAX_SAMPLES = 512
T = TypeVar("T")


class Sampler(Generic[T]):
    """A random sample. Each item has the same chance to be taken, so periodic traffic cannot hide.

    The number of items to skip is drawn ahead, so that most requests pay one subtraction. When the sample
    is full, a random half of it goes, and the chance halves too.
    """

    __slots__ = ("_key_of", "_keys", "_skip", "_weight")

    def __init__(self, key_of: Callable[[T], bytes]) -> None:
        self._key_of = key_of
        self._keys: list[bytes] = []
        self._weight, self._skip = 1.0, 0

    def see(self, items: Sequence[T]) -> None:
        self._skip -= len(items)
        while self._skip < 0:  # then it is the index of the item to take, counted from the end
            self._keys.append(self._key_of(items[self._skip]))
            if len(self._keys) == MAX_SAMPLES:
                self._keys = random.sample(self._keys, MAX_SAMPLES // 2)
                self._weight *= 2
            self._skip += 1 + self._draw_skip()

    def drain(self) -> tuple[list[bytes], float]:
        """Give the keys taken since the last call, and how many items each of them stands for."""
        keys, weight = self._keys, self._weight
        self._keys, self._weight = [], max(1.0, len(keys) * weight / (MAX_SAMPLES / 2))
        self._skip = self._draw_skip()
        return keys, weight

    def _draw_skip(self) -> int:
        """Draw the number of misses before a hit, if each item is hit with a chance of 1 in `_weight`."""
        if self._weight <= 1:
            return 0
        return int(log(1 - random.random(), 1 - 1 / self._weight))
