"""Reading the differing versions of whole sets, side by side and in bounded pieces."""

from collections.abc import AsyncIterator
from functools import partial
from typing import NamedTuple

from roshi.cluster import keyspace
from roshi.cluster.keyspace import ABSENT, FOREIGN, UNKNOWN, Entry, Piece
from roshi.farm.replicas import Replicas
from roshi.pool.connections.link import Link

MAX_KEYS_PER_FETCH = 100


class Version(NamedTuple):
    """Instances on which a set has the same digest. Only the first of them need be read."""

    links: list[Link]
    absent: bool


class Digests:
    """Both sets of some keys, on every replica that answers."""

    def __init__(self, keys: list[bytes], found: dict[Link, list[bytes]]) -> None:
        self._keys, self._found = keys, found

    @classmethod
    async def take(cls, replicas: Replicas, keys: list[bytes]) -> "Digests":
        return cls(keys, await replicas.each(lambda link: keyspace.digests(link, replicas.fence, keys)))

    @property
    def all_equal(self) -> bool:
        first, *others = self._found.values() or [[]]
        return all(other == first for other in others) and UNKNOWN not in first

    @property
    def sets(self) -> int:
        """How many sets the fullest replica has. It measures progress against DBSIZE."""
        return max((len(digests) - digests.count(ABSENT) for digests in self._found.values()), default=0)

    def foreign(self) -> set[tuple[bytes, Link]]:
        """The copies of keys in which another type has the name of one of the sets."""
        return {
            (self._keys[index % len(self._keys)], link)
            for link, digests in self._found.items()
            if FOREIGN in digests
            for index, digest in enumerate(digests)
            if digest == FOREIGN
        }

    def versions(self, deleted: bool) -> dict[bytes, list[Version]]:
        """The versions of one of each key's sets, without the foreign copies."""
        foreign, versions = self.foreign(), {}
        for index, key in enumerate(self._keys, len(self._keys) * deleted):
            groups: dict[bytes | Link, list[Link]] = {}
            for link, digests in self._found.items():
                if (key, link) not in foreign:
                    groups.setdefault(link if digests[index] == UNKNOWN else digests[index], []).append(link)
            versions[key] = [Version(links, digest == ABSENT) for digest, links in groups.items()]
        return versions


#: For one key, the same stretch of its set in each version.
Stretch = list[tuple[Version, set[Entry]]]


async def stretches(
    replicas: Replicas, versions: dict[bytes, list[Version]], deleted: bool
) -> AsyncIterator[dict[bytes, Stretch]]:
    """Go through the sets oldest first: writing to a full set then drops only what has been read."""
    keys = [key for key, found in versions.items() if not all(version.absent for version in found)]
    for at in range(0, len(keys), MAX_KEYS_PER_FETCH):
        after: dict[bytes, Entry | None] = dict.fromkeys(keys[at : at + MAX_KEYS_PER_FETCH])
        while after:
            pieces = await _fetch(replicas, {key: versions[key] for key in after}, after, deleted)
            batch, after = {}, {}
            for key, found in pieces.items():
                horizon = min((piece.entries[-1] for _, piece in found if piece.more), default=None)
                if horizon is None:
                    batch[key] = [(version, set(piece.entries)) for version, piece in found]
                else:
                    batch[key] = [(v, {entry for entry in p.entries if entry <= horizon}) for v, p in found]
                    after[key] = horizon
            yield batch


async def _fetch(
    replicas: Replicas, versions: dict[bytes, list[Version]], after: dict[bytes, Entry | None], deleted: bool
) -> dict[bytes, list[tuple[Version, Piece]]]:
    async def read(wanted: dict[Link, dict[bytes, Version]], link: Link) -> list[Piece]:
        return await keyspace.pieces(link, replicas.fence, {key: after[key] for key in wanted[link]}, deleted)

    while True:  # each further turn has one replica fewer
        wanted: dict[Link, dict[bytes, Version]] = {}
        pieces: dict[bytes, list[tuple[Version, Piece]]] = {key: [] for key in versions}
        for key, found in versions.items():
            for version in found:
                if version.absent:
                    pieces[key].append((version, Piece([], False)))
                elif source := next((link for link in version.links if link in replicas.links), None):
                    wanted.setdefault(source, {})[key] = version
        replies = await replicas.each(partial(read, wanted), wanted)
        if len(replies) == len(wanted):
            for link, reply in replies.items():
                for (key, version), piece in zip(wanted[link].items(), reply, strict=True):
                    pieces[key].append((version, piece))
            return pieces
