"""What copies keep on a farm's instances, beside the events: a *note* is a field of the topology hash."""

from collections.abc import Callable, Set
from typing import Any, NamedTuple

from roshi.errors import FencedError, InstanceError, UnavailableError
from roshi.farm.routing.retry import MAX_CAUSES_NAMED, on_current_view
from roshi.farm.routing.routes import Routes, View
from roshi.pool.fence.script import FREES_MEMORY, READS, Job, Script, lua, make_job
from roshi.support.tasks import together

_SOURCE = lua("roshi.backup", "note")
#: It is marked as a write even when it only reads, so that the fence stores and names a loss that it finds.
_NOTE = Script.fenced(FREES_MEMORY, _SOURCE)
_LOOK = Script.fenced(READS, _SOURCE)


class Noted(NamedTuple):
    """One instance's answer: the name of its latest loss of state, whether it awaits its refill, its note."""

    loss: str
    lost: bool
    note: bytes


async def read_notes(routes: Routes, field: bytes) -> dict[str, Noted]:
    """Read a note on every instance that answers, by address."""
    job = make_job(_NOTE, [], (field, False), 1)
    return await _ask(routes, lambda _: job)


async def write_notes(routes: Routes, field: bytes, notes: dict[str, bytes]) -> dict[str, Noted]:
    """Store a note on the instances at these addresses."""
    jobs = {address: make_job(_NOTE, [], (field, note), 1) for address, note in notes.items()}
    return await _ask(routes, jobs.get)


async def read_losses(routes: Routes) -> dict[str, Noted]:
    """Ask every instance for its latest loss. This works on one that takes no writes, too."""
    job = make_job(_LOOK, [], (b"", False), 1)
    return await _ask(routes, lambda _: job)


def make_a_read_quorum(view: View, addresses: Set[str]) -> bool:
    """Say whether the instances at these addresses make a read quorum for every key."""
    missing = view.topology.instances.keys() - addresses
    return all(route.readable_without(missing) for route in view.all_routes)


async def _ask(routes: Routes, job_for: Callable[[str], Job | None]) -> dict[str, Noted]:
    """Run a job on each instance that has one. It raises unless those that answer make a read quorum."""

    async def ask_all(view: View) -> dict[str, Noted]:
        replies: dict[str, Any] = {}
        errors: list[InstanceError] = []

        async def ask(address: str, job: Job) -> None:
            try:
                replies[address] = await view.pool.link(address).run(job, view.topology.fence)
            except InstanceError as error:
                errors.append(error)

        jobs = {address: job_for(address) for address in view.topology.instances}
        await together(ask(address, job) for address, job in jobs.items() if job)
        if not make_a_read_quorum(routes.current(), replies.keys()):
            for error in errors:
                if isinstance(error, FencedError):
                    raise error
            causes = "; ".join(map(str, errors[:MAX_CAUSES_NAMED]))
            raise UnavailableError(f"too few instances answer: {causes}")
        return {
            address: Noted(loss.decode(), bool(lost), note) for address, (loss, lost, note) in replies.items()
        }

    return await on_current_view(routes, ask_all)
