"""Reading and storing one replication's bookmarks on the target's instances. `rule` says what they mean."""

import secrets
from collections.abc import Mapping, Set

import msgspec
from msgspec.structs import replace

from roshi.backup import instances
from roshi.backup.replication import rule
from roshi.backup.replication.rule import Bookmark, Reply
from roshi.errors import UnavailableError
from roshi.farm.changes.coverage import fingerprint
from roshi.farm.routing.routes import Routes


class Bookmarks:
    """The bookmarks of one replication. Each call raises unless a read quorum has done its part."""

    def __init__(self, routes: Routes, name: bytes) -> None:
        self._routes, self._field = routes, b"replicated:" + name
        self._serial = 0

    async def read(self) -> Bookmark | None:
        """Return the bookmark that the target vouches for, if there is one."""
        replies = await self._read_all()
        latest = rule.newest(replies)
        if latest is None:
            return None
        return rule.agreed(rule.vouching(replies, latest.copy, self._basis), self._covers)

    async def begin(self) -> Bookmark:
        """Store the bookmark of a new copy. Call it before that copy writes anything."""
        replies = await self._read_all()
        mark = Bookmark(secrets.token_hex(8), 0, self._basis)
        await self._store(mark, replies)
        return mark

    async def save(self, mark: Bookmark) -> None:
        """Store a bookmark. The target must already hold every write that the bookmark stands for."""
        replies = await self._read_all()
        vouchers = rule.vouching(replies, mark.copy, self._basis)
        if not self._covers(vouchers.keys()):
            raise UnavailableError(
                "the target has lost state, or changed its shape or limits, so all is copied again"
            )
        whole = {
            address: reply for address, reply in replies.items() if address in vouchers or not reply.lost
        }
        await self._store(mark, whole)

    @property
    def _basis(self) -> str:
        topology = self._routes.pool.topology
        return f"{fingerprint(topology.layout)}:{topology.limits_epoch}"

    def _covers(self, addresses: Set[str]) -> bool:
        return instances.make_a_read_quorum(self._routes.current(), addresses)

    async def _read_all(self) -> dict[str, Reply]:
        found = await instances.read_notes(self._routes, self._field)
        replies = {address: Reply(loss, lost, _decode(note)) for address, (loss, lost, note) in found.items()}
        if latest := rule.newest(replies):
            self._serial = max(self._serial, latest.serial)
        return replies

    async def _store(self, mark: Bookmark, replies: Mapping[str, Reply]) -> None:
        """Store the bookmark on each instance, with that instance's latest loss. A later loss voids it."""
        self._serial += 1
        notes = {
            address: msgspec.json.encode(replace(mark, serial=self._serial, loss=reply.loss))
            for address, reply in replies.items()
        }
        await instances.write_notes(self._routes, self._field, notes)


def _decode(stored: bytes) -> Bookmark | None:
    """Read a stored bookmark. One that is damaged vouches for nothing."""
    try:
        return msgspec.json.decode(stored, type=Bookmark)
    except msgspec.DecodeError:
        return None
