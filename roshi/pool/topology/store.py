"""Reading and writing the records that we keep on each instance, beside the events."""

import time
from typing import NamedTuple

from roshi.errors import InstanceError
from roshi.pool.connections.link import Link
from roshi.pool.fence.script import (
    FREES_MEMORY,
    LEASE_KEYS,
    READS,
    TOPOLOGY_KEY,
    WALKED_KEY,
    WRITES,
    Script,
    lua,
)
from roshi.pool.topology.record import Topology

_SURVEY = Script(READS, lua("roshi.pool.topology", "survey"))
_STORE = Script(FREES_MEMORY, lua("roshi.pool.topology", "store"))
_WALKED = Script(FREES_MEMORY, lua("roshi.pool.topology", "walked"))
# Redis refuses a script that may write, before it runs, on an instance that is full or read-only.
_MAY_WRITE = Script(WRITES, "return 1")


class Records(NamedTuple):
    """`name` is the name under which the instance joined its farm."""

    topology: Topology | None
    name: str | None
    emptied: bytes | None
    walked_at: float


async def read(link: Link, known: Topology | None) -> Records:
    fence = known.fence if known else b""
    stored, record, name, emptied, walked = await link.evaluate(_SURVEY, [TOPOLOGY_KEY, WALKED_KEY], fence)
    topology = None if stored is None else known if stored == fence else Topology.decode(record or b"")
    return Records(topology, name and name.decode(), emptied, float(walked or 0))


async def store(link: Link, topology: Topology, name: str, *, had_data: bool = False) -> Topology:
    """Offer a topology, and return the one that the instance then holds.

    With `had_data`, an instance that proves to be empty is marked as having lost its votes.
    """
    record = topology.encode()
    keys = [TOPOLOGY_KEY, WALKED_KEY, *LEASE_KEYS.values()]
    mark = f"{time.time():.6f}" if had_data else ""
    held = await link.evaluate(_STORE, keys, topology.farm, topology.epoch, record, name, mark)
    return topology if held == record else Topology.decode(held)


async def note_walk(link: Link, emptied: bytes | None) -> None:
    await link.evaluate(_WALKED, [TOPOLOGY_KEY, WALKED_KEY], f"{time.time():.3f}", emptied or b"")


async def write_refusal(link: Link) -> InstanceError | None:
    """Why an instance that answers takes no writes, if it takes none."""
    try:
        await link.evaluate(_MAY_WRITE, [])
    except InstanceError as error:
        if link.fault:
            raise
        return error
    return None
