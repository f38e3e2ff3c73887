"""Reading and storing one replication's bookmarks on the target's instances. `rule` says what they mean."""

import secrets
from collections.abc import Mapping, Set
from functools import partial

import msgspec
from msgspec.structs import replace

from roshi.backup.replication import rule
from roshi.backup.replication.rule import Bookmark, Reply
from roshi.errors import FencedError, InstanceError, UnavailableError
from roshi.farm.changes.coverage import fingerprint
from roshi.farm.routing.retry import MAX_CAUSES_NAMED, on_current_view
from roshi.farm.routing.routes import Routes, View
from roshi.pool.fence.script import FREES_MEMORY, Script, lua, make_job
from roshi.support.tasks import together

#: It may write, also when it only reads: the fence then stores a loss that it finds, which gives that a name.
_BOOKMARK = Script.fenced(FREES_MEMORY, lua(__package__, "bookmark"))


class Bookmarks:
    """Each call raises UnavailableError unless a read quorum has done its part."""

    def __init__(self, routes: Routes, name: bytes) -> None:
        self._routes, self._field = routes, b"replicated:" + name
        self._serial = 0

    async def read(self) -> Bookmark | None:
        """The one that the target vouches for, if any."""
        replies = await self._call()
        latest = rule.newest(replies)
        return latest and rule.agreed(rule.vouching(replies, latest.copy, self._basis), self._covers)

    async def begin(self) -> Bookmark:
        """Before a copy writes anything."""
        replies = await self._call()
        mark = Bookmark(secrets.token_hex(8), 0, self._basis)
        await self._store(mark, replies)
        return mark

    async def save(self, mark: Bookmark) -> None:
        """After the target has acknowledged what it stands for, so that a loss of any of that shows."""
        replies = await self._call()
        vouchers = rule.vouching(replies, mark.copy, self._basis)
        if not self._covers(vouchers.keys()):
            raise UnavailableError(
                "the target has lost state, or changed its shape or limits, so all is copied again"
            )
        await self._store(mark, {a: reply for a, reply in replies.items() if a in vouchers or not reply.lost})

    @property
    def _basis(self) -> str:
        topology = self._routes.pool.topology
        return f"{fingerprint(topology.layout)}:{topology.limits_epoch}"

    def _covers(self, addresses: Set[str]) -> bool:
        view = self._routes.current()
        missing = view.topology.instances.keys() - addresses
        return all(route.readable_without(missing) for route in view.all_routes)

    async def _store(self, mark: Bookmark, replies: Mapping[str, Reply]) -> None:
        """Each names the loss that was read before, so one that came since then voids it."""
        self._serial += 1
        await self._call({a: replace(mark, serial=self._serial, loss=r.loss) for a, r in replies.items()})

    async def _call(self, marks: Mapping[str, Bookmark] | None = None) -> dict[str, Reply]:
        """Stores the marks. Without any, it reads all instances."""
        return await on_current_view(self._routes, partial(self._call_on, marks))

    async def _call_on(self, marks: Mapping[str, Bookmark] | None, view: View) -> dict[str, Reply]:
        replies: dict[str, Reply] = {}
        errors: list[InstanceError] = []

        async def call(address: str) -> None:
            job = make_job(
                _BOOKMARK, [], (self._field, msgspec.json.encode(marks[address]) if marks else False), 1
            )
            try:
                loss, lost, stored = await view.pool.link(address).run(job, view.topology.fence)
            except InstanceError as error:
                errors.append(error)
            else:
                replies[address] = Reply(loss.decode(), bool(lost), _decode(stored))

        await together(call(address) for address in view.topology.instances if not marks or address in marks)
        if not self._covers(replies.keys()):
            fenced = next((error for error in errors if isinstance(error, FencedError)), None)
            causes = "; ".join(map(str, errors[:MAX_CAUSES_NAMED]))
            raise fenced or UnavailableError(f"too little of the target answers: {causes}")
        if latest := rule.newest(replies):
            self._serial = max(self._serial, latest.serial)
        return replies


def _decode(stored: bytes) -> Bookmark | None:
    """One that is damaged vouches for nothing."""
    try:
        return msgspec.json.decode(stored, type=Bookmark)
    except msgspec.DecodeError:
        return None
