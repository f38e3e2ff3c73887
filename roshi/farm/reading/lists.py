"""The lists of a feed: which keys it merges, and which members it hides.

A list that no replica answers for fails the read, since the feed could otherwise show what was blocked.
"""

from collections.abc import Callable, Sequence
from sys import maxsize
from typing import NamedTuple

from roshi.errors import InputError
from roshi.farm.reading.source import Source
from roshi.feeds import Feed
from roshi.support.tasks import together
from roshi.support.text import quoted

MAX_ROWS_LOOKED_AT = 100_000
#: The most members of `keys_from`, and the most that are read of all the lists of `except_from`.
MAX_LISTED_MEMBERS = 100_000
#: A longer list of `except_from` is not read whole. The members of `keys_from` are looked up in it.
MAX_EXCEPTIONS_READ = 2_000


class FeedLimits(NamedTuple):
    """The limits of one request for a feed.

    `max_bytes` counts the members of its answer. `vet` gets the keys that its lists lead to, and raises if
    some of them may not be read.
    """

    max_bytes: int | None = None
    max_keys: int = maxsize
    max_rows_looked_at: int = MAX_ROWS_LOOKED_AT
    vet: Callable[[list[bytes]], None] = lambda keys: None


async def keys_of(source: Source, feed: Feed, limits: FeedLimits) -> list[bytes]:
    """Return the keys that a feed merges."""
    if feed.keys_from is None:
        return feed.keys
    excepted, long_lists = await _read_exceptions(source, feed.except_from)
    enough = MAX_LISTED_MEMBERS if long_lists else min(limits.max_keys + len(excepted), MAX_LISTED_MEMBERS)
    members = await _members(source, feed.keys_from, enough + 1)
    if len(members) > MAX_LISTED_MEMBERS:
        raise InputError(
            f"the list {quoted(feed.keys_from)} has more members than the limit of {MAX_LISTED_MEMBERS}"
        )
    excepted |= await listed(source, long_lists, members)
    if excepted:
        members = [member for member in members if member not in excepted]
    keys = [feed.key_prefix + member for member in members]
    if feed.keys:
        keys = list(dict.fromkeys(feed.keys + keys))
    if len(keys) > limits.max_keys:
        raise InputError(
            f"the list {quoted(feed.keys_from)} leads to more keys "
            f"than the limit of {limits.max_keys} (--max-keys)"
        )
    limits.vet(keys)
    return keys


async def hidden_among(source: Source, feed: Feed, members: list[bytes]) -> set[bytes]:
    """Return those of the members that `hide_from` or `hide` leaves out."""
    hidden = await listed(source, feed.hide_from, members)
    for name, lists in feed.hide.items():
        values = feed.splitter.values(name, members)
        if found := await listed(source, lists, values):
            hidden.update(member for member, value in zip(members, values, strict=True) if value in found)
    return hidden


async def listed(source: Source, lists: Sequence[bytes], members: list[bytes]) -> set[bytes]:
    """Return those of the members that are in any of the lists."""
    if not (lists and members):
        return set()
    found = await source.listed(list(dict.fromkeys(lists)), list(set(members)))
    for key in lists:
        source.read.require_available(key)
    return found


async def _read_exceptions(source: Source, lists: Sequence[bytes]) -> tuple[set[bytes], list[bytes]]:
    """Return the members that it has read of these lists, and the lists that are too long to read whole."""
    excepted: set[bytes] = set()
    long_lists = []
    if lists:
        most = min(MAX_EXCEPTIONS_READ, MAX_LISTED_MEMBERS // len(lists))
        found = await together(_members(source, key, most + 1) for key in lists)
        for key, members in zip(lists, found, strict=True):
            excepted.update(members)
            if len(members) > most:
                long_lists.append(key)
    return excepted, long_lists


async def _members(source: Source, key: bytes, limit: int) -> list[bytes]:
    """Read the newest members of a list."""
    members = await source.members(key, limit)
    source.read.require_available(key)
    return members
