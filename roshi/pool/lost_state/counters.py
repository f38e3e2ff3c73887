"""These calls raise an instance's counter, open gaps in it, and store or lift a loss."""

from collections.abc import Collection, Iterable

from roshi.pool.connections.node import Node
from roshi.pool.fence.script import (
    COUNTER,
    FREES_MEMORY,
    OPEN_GAP,
    READS,
    TOPOLOGY_KEY,
    WRITES,
    Script,
    fence_source,
    lua,
)
from roshi.pool.lost_state import rule
from roshi.pool.lost_state.rule import GapVerdict, Identity


def _script(flags: str, body: str) -> Script:
    return Script(flags, fence_source(flags), body, "return {counter, loss}")


# Redis refuses a script that may write, before it runs, on an instance that is full or read-only.
_HEARTBEAT = _script(WRITES, lua(__package__, "heartbeat"))
_HEARTBEAT_WHEN_FULL = _script(FREES_MEMORY, lua(__package__, "heartbeat"))
_REFILLED = _script(FREES_MEMORY, lua(__package__, "refilled"))
_CONFIRM = _script(FREES_MEMORY, "redis.call('HDEL', KEYS[1], 'unconfirmed')")
_LOST = Script(FREES_MEMORY, fence_source(READS), "lost = true", COUNTER, "return {counter, loss}")
_LOOK = Script(READS, fence_source(READS), "return {counter, lost and '' or loss}")

#: What `find_loss` gives for a loss that the instance has not stored, as when it takes no writes.
UNNAMED = b""


async def find_loss(node: Node, fence: bytes) -> bytes | None:
    """Ask an instance for the name of its loss. Unlike a survey, this waits for it, and needs no write."""
    identity = node.identity
    counter, loss = await node.requests.evaluate(
        _LOOK, [TOPOLOGY_KEY], fence, identity.name, identity.counter
    )
    identity.observe(counter, loss is not None)
    return None if loss is None else bytes(loss)


async def _run(node: Node, script: Script, fence: bytes, *arguments: bytes | int) -> None:
    identity = node.identity
    counter, loss = await node.requests.evaluate(
        script, [TOPOLOGY_KEY], fence, identity.name, identity.counter, *arguments
    )
    identity.observe(counter, loss is not None)
    node.set_loss(loss)


async def heartbeat(node: Node, fence: bytes, peers: Iterable[Identity] = (), *, full: bool = False) -> None:
    """Raise the instance's counter, and leave its peers' counters with it.

    An instance that is out of memory refuses this with a FullError, unless `full` is set.
    """
    counters = (value for peer in peers for value in (peer.name, b"%d" % peer.counter))
    await _run(node, _HEARTBEAT_WHEN_FULL if full else _HEARTBEAT, fence, *counters)


async def note_loss(node: Node, fence: bytes) -> None:
    """Store on the instance that it has lost state."""
    await _run(node, _LOST, fence)


async def note_refill(node: Node, fence: bytes, loss: bytes) -> None:
    """Let an instance count toward read quorums again, unless it has had another loss since this one."""
    await _run(node, _REFILLED, fence, loss)


async def last_refilled(node: Node) -> str | None:
    """Return the name of the last loss that the instance was refilled after."""
    loss = await node.requests.command("HGET", TOPOLOGY_KEY, "refilled")
    return loss.decode() if loss else None


async def check(
    node: Node, fence: bytes, peers: Collection[str], gaps: Collection[tuple[int, int]], unconfirmed: bool
) -> None:
    """Compare the values that this process has learned with the instance's gaps, and act on the verdict."""
    identity = node.identity
    verdict = rule.judge(
        gaps,
        identity.unchecked.values(),
        unconfirmed=unconfirmed,
        waiting=not identity.reporters.issuperset(peers),
        first=not identity.judged,
    )
    match verdict:
        case GapVerdict.OPEN_GAP:
            await node.requests.evaluate(OPEN_GAP, [TOPOLOGY_KEY], identity.name, "")
        case GapVerdict.CONFIRM:
            await _run(node, _CONFIRM, fence)
        case GapVerdict.LOST:
            await note_loss(node, fence)
    identity.judged = True
    identity.unchecked.clear()
