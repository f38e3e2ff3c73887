"""Bringing replicas what they lack of some sets, once `versions` has compared them.

There are two ways. `offers` lists the entries that each replica lacks, which are then merged there.
`restore_missing` copies whole keys, undecoded, to the replicas that have nothing of them. That is several
times faster, and whatever it cannot do is left to the merge.
"""

from collections.abc import Callable, Iterable
from functools import partial

from roshi.cluster import keyspace
from roshi.cluster.keyspace import ABSENT, FOREIGN, UNKNOWN
from roshi.events import Event, State, new_event
from roshi.farm.repair.disputes import States, lookups, slots
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.versions import Difference, Digests
from roshi.pool.connections.link import Link

#: The entries that each replica is to be given.
Offers = dict[Link, list[Event]]
#: Says whether the journals must tell of a copy of what only these replicas hold: see `Replicas.is_news`.
IsNews = Callable[[tuple[Link, ...]], bool]


def offers(differences: Iterable[Difference]) -> Offers:
    """Group entries by the replicas that lack them."""
    lacking: Offers = {}
    for key, (score, member), _, links in differences:
        event = new_event((key, score, member))
        for link in links:
            lacking.setdefault(link, []).append(event)
    return lacking


async def keys_behind(replicas: Replicas, link: Link, lacking: list[Event], deleted: bool) -> set[bytes]:
    """Find the keys in which a replica is behind. If it fails, that is all of them.

    A replica that lacks an entry is not behind if it holds something that beats that entry.
    """
    behind: set[bytes] = set()
    one_of_each_key = list({event.key: event for event in lacking}.values())  # which mostly settles it
    for events in (one_of_each_key, lacking):
        doubtful = [event for event in events if event.key not in behind]
        held: States = {}
        for members in lookups(slots(doubtful)):
            held.update((await replicas.look_up(members, [link])).get(link, {}))
        for key, score, member in doubtful:
            state = held.get((key, member))
            if state is None or state < State(score, deleted):
                behind.add(key)
    return behind


async def restore_missing(replicas: Replicas, digests: Digests, is_news: IsNews) -> dict[Link, list[bytes]]:
    """Copy keys whole, and return those that each replica took. Their digests there become their source's."""
    restored: dict[Link, list[bytes]] = {}
    for (source, destinations), indexes in _missing(digests, is_news).items():
        given = digests.found[source]
        for link, keys in (await _restore(replicas, source, destinations, list(indexes))).items():
            taken = digests.found[link]
            for key in keys:
                index = indexes[key]
                taken.live[index], taken.deleted[index] = given.live[index], given.deleted[index]
                replicas.changed += given.sizes[index]
            restored.setdefault(link, []).extend(keys)
    return restored


async def _restore(
    replicas: Replicas, source: Link, destinations: tuple[Link, ...], keys: list[bytes]
) -> dict[Link, list[bytes]]:
    """Dump and restore keys, as many at a time as fit in a call. Return those that each destination took."""
    taken: dict[Link, list[bytes]] = {}
    while keys:
        dumped = await replicas.each(partial(keyspace.dump, fence=replicas.fence, keys=keys), [source])
        if not dumped:
            break
        count = len(dumped[source]) // 2
        if count == 0:  # other jobs of its call have spent the budget
            continue
        restore = partial(keyspace.restore, fence=replicas.fence, keys=keys[:count], dumps=dumped[source])
        replies = await replicas.each(restore, destinations)
        if not replies:
            break
        for link, restored in replies.items():
            taken.setdefault(link, []).extend(restored)
        keys = keys[count:]
    return taken


def _missing(digests: Digests, is_news: IsNews) -> dict[tuple[Link, tuple[Link, ...]], dict[bytes, int]]:
    """Group keys, with their indexes, by the replica that can give them whole and those that lack them.

    Such a copy passes no journal, so what would be news is left to the merge.
    """
    skipped = digests.over_limit | digests.floors.keys()
    missing: dict[tuple[Link, tuple[Link, ...]], dict[bytes, int]] = {}
    for index, key in enumerate(digests.keys):
        copies = digests.copies(index)
        lacking = tuple(link for link, copy in copies.items() if copy == (ABSENT, ABSENT))
        if not lacking or key in skipped:
            continue
        sources = [
            link
            for link, copy in copies.items()
            if link not in lacking and FOREIGN not in copy and UNKNOWN not in copy
        ]
        if sources and not is_news(tuple(link for link in sources if copies[link] == copies[sources[0]])):
            missing.setdefault((sources[0], lacking), {})[key] = index
    return missing
