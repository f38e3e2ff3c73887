"""`roshi unclear` removes the floor that a clear has left in a key."""

import os
from typing import Annotated

from typer import Argument

from roshi.cli.common.consent import Yes, confirm
from roshi.cli.common.options import Connection, Redis
from roshi.events import plain_score
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.settings import PoolSettings
from roshi.reshard import amend
from roshi.reshard import unclear as floors
from roshi.support.text import quoted


async def unclear(
    key: Annotated[str, Argument(help="The key that was cleared.")],
    redis: Redis,
    connection: Connection,
    yes: Yes = False,
) -> None:
    """Remove a key's floor, so that it takes writes at any score again.

    What the clear erased stays gone. It needs every instance. Where farms replicate, stop the
    replications, run this in each farm, and start them again.
    """
    raw, pool = os.fsencode(key), PoolSettings(parse_farm(redis), connection=connection)
    async with Coordinator(pool, FarmSettings(repair_strategy="NoRepairs"), bootstrap=False) as farm:
        topology = await amend.require_quiet(farm.pool)
        floor = await floors.highest_floor(farm.routes, raw)
        if floor is None:
            print(f"nothing was changed: {quoted(raw)} has no floor")
            return
        await floors.refuse_replication(farm.pool)
        print(
            f"{quoted(raw)} has the floor {plain_score(floor)}. Without it, a late write can bring back an "
            "erased event. Every watch is reset, and backups and replications copy the farm again",
            flush=True,
        )
        if not yes:
            await confirm("Remove it?")
        await floors.unclear(farm.routes, topology, raw, floor)
    print(f"removed the floor of {quoted(raw)}. A farm that is replicated from this one keeps its own")
