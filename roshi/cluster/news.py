"""This module decodes the news of a journal's entry: the writes that changed something in one call."""

from collections.abc import Callable, Iterator

from roshi.cluster.names import DELETED, key_of
from roshi.cluster.reads import unpack
from roshi.events import State


def keys_in(news: bytes) -> Iterator[bytes]:
    """Yield the key of each write."""
    return map(key_of, unpack(news)[::3])


def writes_in(news: bytes, wanted: Callable[[bytes], bool]) -> Iterator[tuple[bytes, bytes, State]]:
    """Yield key, member and state for each write to a `wanted` key. A clear is a delete of FLOOR."""
    rows = unpack(news)
    for name, score, member in zip(rows[::3], rows[1::3], rows[2::3], strict=True):
        key = key_of(name)
        if wanted(key):
            yield key, member, State(float(score), name.endswith(DELETED))
