"""Opening a farm that is to take a copy. On empty instances, that founds it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from roshi.backup.retention import Retention
from roshi.cli.common import logs
from roshi.cli.common.console import warn
from roshi.errors import ConfigError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.placement.layout import Layout, spell_max_size
from roshi.pool.settings import PoolSettings
from roshi.support.text import plural


@asynccontextmanager
async def opened_or_founded(
    pool: PoolSettings,
    settings: FarmSettings,
    retention: Retention | None,
    origin: str,
    option: str = "--redis",
    *,
    accept_loss: bool = False,
) -> AsyncIterator[Coordinator]:
    """Open a farm. One that it founds gets the `retention` of the `origin`, which --max-size outranks.

    `option` is the one that named its instances.
    """
    farm = Coordinator(pool, settings)
    if retention:
        if pool.max_size and pool.max_size < retention.max_size and not accept_loss:
            raise ConfigError(
                f"--max-size {pool.max_size} is tighter than the max size of {origin}, which is "
                f"{spell_max_size(retention.max_size)}: leave it out, or give --accept-loss"
            )
        retention = retention._replace(max_size=pool.max_size or retention.max_size)
        farm.pool.found_with(retention.applied_to)
    async with farm:
        members = farm.pool.topology.instances
        if members.keys().isdisjoint(instance.address for instance in pool.spec.instances):
            raise ConfigError(
                f"the addresses in {option} are not members of the farm that they lead to, which has "
                f"{next(iter(members))}. They are other names of its members, or have left it: "
                "give its own names, or new instances"
            )
        if farm.pool.founded:
            _announce(farm.pool.topology.layout, option)
            if retention:
                policies = plural(len(retention.policies), "policy", "policies")
                size = spell_max_size(retention.max_size)
                logs.say("info", f"the farm's limits follow {origin}: max size {size}, {policies}")
        yield farm


def _announce(layout: Layout, option: str) -> None:
    clusters = len(layout.clusters)
    shape = f"{plural(clusters, 'cluster')}, {plural(len(layout.instances), 'instance')}"
    copies = plural(clusters, "copy", "copies")
    founded = f"founded a new farm on these empty instances: {shape}, {copies} of each event"
    if clusters > 1:
        logs.say("info", founded)
    else:
        warn(f"{founded}. If you meant more, put {option} in quotes: a shell ends the command at a `;`")
