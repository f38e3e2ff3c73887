"""Comparing whole sets between replicas, in bounded memory.

`Digests` show which *versions* a set has. `stretches` reads those side by side, a bounded piece at a time,
and each `Stretch` says which replicas lack which of its entries.
"""

from collections.abc import AsyncIterator
from functools import partial
from math import inf
from typing import NamedTuple

from roshi.cluster import keyspace
from roshi.cluster.keyspace import ABSENT, FOREIGN, UNKNOWN, Entry, InstanceDigests, SetPiece
from roshi.cluster.reads import Cutoffs
from roshi.cluster.tombstones import copied_above
from roshi.farm.repair.replicas import Replicas
from roshi.pool.connections.link import Link

MAX_KEYS_PER_FETCH = 100


class Version(NamedTuple):
    """The instances on which a set has the same digest. Only one of them need be read."""

    links: list[Link]
    digest: bytes

    @property
    def absent(self) -> bool:
        return self.digest == ABSENT


class Digests:
    """The digests of both sets of some keys, on every replica that answers."""

    def __init__(self, keys: list[bytes], found: dict[Link, InstanceDigests], expiries: Cutoffs) -> None:
        self.keys, self.found = keys, found
        #: The highest floor of each key that has one, and the score up to which each has expired.
        self.floors: dict[bytes, float] = {}
        self.expiries = expiries
        for summary in found.values():
            for key, floor in summary.floors.items():
                self.floors[key] = max(floor, self.floors.get(key, floor))
        self.over_limit: set[bytes] = set().union(*(summary.over_limit for summary in found.values()))

    @classmethod
    async def take(cls, replicas: Replicas, keys: list[bytes], *, exact: bool = False) -> "Digests":
        """Ask the replicas for digests. Checksums are quicker, but a delete rests only on `exact` ones."""
        caps, expiries = replicas.route.caps(keys), replicas.route.expiries(keys)
        found = await replicas.each(
            lambda link: keyspace.summarise(link, replicas.fence, keys, caps, expiries, exact)
        )
        dump_versions = {summary.dump_version for summary in found.values()} - {None}
        if not exact and len(dump_versions) > 1:  # checksums of different versions cannot be compared
            return await cls.take(replicas, keys, exact=True)
        return cls(keys, found, expiries)

    @property
    def all_equal(self) -> bool:
        digests = [summary.live + summary.deleted for summary in self.found.values()]
        return not digests or (digests.count(digests[0]) == len(digests) and UNKNOWN not in digests[0])

    @property
    def sets(self) -> int:
        """How many sets the fullest replica has. It measures progress against DBSIZE."""
        absent = (
            summary.live.count(ABSENT) + summary.deleted.count(ABSENT) for summary in self.found.values()
        )
        return 2 * len(self.keys) - min(absent, default=2 * len(self.keys))

    def bound(self, key: bytes, deleted: bool) -> float:
        """Return the score at or below which a copy leaves out the entries of one of a key's sets."""
        return copied_above(self.floors.get(key, -inf), self.expiries.get(key, -inf), deleted)

    def copies(self, index: int) -> dict[Link, tuple[bytes, bytes]]:
        """Return the digests of one key's live set and of its tombstones, on each replica."""
        return {link: (found.live[index], found.deleted[index]) for link, found in self.found.items()}

    def foreign(self) -> set[bytes]:
        """Find the keys of which, on some replica, another type has the name of one of the sets."""
        return {
            key
            for summary in self.found.values()
            for digests in (summary.live, summary.deleted)
            if FOREIGN in digests
            for key, digest in zip(self.keys, digests, strict=True)
            if digest == FOREIGN
        }

    def take_foreign_for_absent(self) -> None:
        """From now on, count a value of another type as no set."""
        for summary in self.found.values():
            for digests in (summary.live, summary.deleted):
                digests[:] = [ABSENT if digest == FOREIGN else digest for digest in digests]

    def versions(self, deleted: bool) -> dict[bytes, list[Version]]:
        """List the versions of one of each key's sets, without the copies that have a foreign value."""
        versions = {}
        for index, key in enumerate(self.keys):
            # A set that is too large for a digest is a version of its own on each replica.
            groups: dict[bytes | Link, Version] = {}
            for link, (live, tombstones) in self.copies(index).items():
                if live == FOREIGN or tombstones == FOREIGN:
                    continue
                digest = tombstones if deleted else live
                group = link if digest == UNKNOWN else digest
                if group in groups:
                    groups[group].links.append(link)
                else:
                    groups[group] = Version([link], digest)
            versions[key] = list(groups.values())
        return versions


class Difference(NamedTuple):
    """An entry of a key's set that some replicas hold, and others lack."""

    key: bytes
    entry: Entry
    holders: tuple[Link, ...]
    lacking: tuple[Link, ...]


class Stretch:
    """The same range of one set in each of its versions, less those whose replicas have failed."""

    __slots__ = ("key", "pieces", "versions")

    def __init__(self, key: bytes) -> None:
        self.key = key
        self.versions: list[Version] = []
        self.pieces: list[SetPiece] = []

    def add(self, version: Version, piece: SetPiece) -> None:
        self.versions.append(version)
        self.pieces.append(piece)

    def align(self) -> Entry | None:
        """Cut the pieces to the range that all have read. Return its last entry, if the set may go on."""
        ends = [piece.last for piece in self.pieces if piece.more]
        if not ends:
            return None
        end = min(ends)
        self.pieces = [piece.through(end) for piece in self.pieces]
        return end

    def equal_rows(self) -> list[bytes] | None:
        """Return the rows, undecoded, if every version has the same."""
        rows = self.pieces[0].rows if self.pieces else []
        for piece in self.pieces[1:]:
            if piece.rows != rows:
                return None
        return rows

    def common(self, above: float) -> list[Entry]:
        """List the entries above a score that every version has, oldest first."""
        entries = self.pieces[0].entries if self.pieces else []
        if self.equal_rows() is None:
            entries = sorted(set(entries).intersection(*(piece.entries for piece in self.pieces[1:])))
        return [entry for entry in entries if entry[0] > above]

    def differences(self, above: float | None = None) -> list[Difference]:
        """List the entries that some version lacks, or only those above a score.

        They come newest first, since Redis then finds where each goes in a small set at once.
        """
        if self.equal_rows() is not None:
            return []
        held = [set(piece.entries) for piece in self.pieces]
        differences = []
        for entry in sorted(set.union(*held) - set.intersection(*held), reverse=True):
            if above is not None and entry[0] <= above:
                break
            holders: list[Link] = []
            lacking: list[Link] = []
            for version, entries in zip(self.versions, held, strict=True):
                if entry in entries:
                    holders += version.links
                else:
                    lacking += version.links
            differences.append(Difference(self.key, entry, tuple(holders), tuple(lacking)))
        return differences


async def stretches(
    replicas: Replicas, versions: dict[bytes, list[Version]], deleted: bool
) -> AsyncIterator[dict[bytes, Stretch]]:
    """Go through the sets oldest first, so that writing to a full set drops only what has been read."""
    keys = [key for key, found in versions.items() if not all(version.absent for version in found)]
    for at in range(0, len(keys), MAX_KEYS_PER_FETCH):
        after: dict[bytes, Entry | None] = dict.fromkeys(keys[at : at + MAX_KEYS_PER_FETCH])
        while after:
            batch = await _fetch(replicas, versions, after, deleted)
            after = {}
            for key, stretch in batch.items():
                if end := stretch.align():
                    after[key] = end
            yield batch


async def _fetch(
    replicas: Replicas, versions: dict[bytes, list[Version]], after: dict[bytes, Entry | None], deleted: bool
) -> dict[bytes, Stretch]:
    """Read the next piece of each version from one of its replicas, or from another if that one fails."""

    async def read(wanted: dict[Link, dict[bytes, Version]], link: Link) -> list[SetPiece]:
        return await keyspace.pieces(link, replicas.fence, {key: after[key] for key in wanted[link]}, deleted)

    while True:  # each further turn has one replica fewer
        wanted: dict[Link, dict[bytes, Version]] = {}
        batch = {key: Stretch(key) for key in after}
        for key in after:
            for version in versions[key]:
                if version.absent:
                    batch[key].add(version, SetPiece([], False))
                elif sources := [link for link in version.links if link in replicas.links]:
                    wanted.setdefault(sources[0], {})[key] = version
        replies = await replicas.each(partial(read, wanted), wanted)
        if len(replies) == len(wanted):
            for link, pieces in replies.items():
                for (key, version), piece in zip(wanted[link].items(), pieces, strict=True):
                    batch[key].add(version, piece)
            return batch
