"""`roshi init` founds a farm."""

import logging
from typing import Annotated

from typer import Option

from roshi.cli.common.console import print_json
from roshi.cli.common.groups import Json
from roshi.cli.common.options import Pool, WriteQuorum
from roshi.errors import ConfigError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.placement.layout import MODULO
from roshi.support.text import plural


async def init(
    pool: Pool,
    quorum: WriteQuorum,
    force: Annotated[
        bool,
        Option(
            "--force",
            help="Found it although some instances are down, or evict keys.",
            allow_from_autoenv=False,
        ),
    ] = False,
    json: Json = False,
) -> None:
    """Found a new farm on empty instances. Running it again is harmless."""
    if pool.sharding == MODULO:
        raise ConfigError("a modulo farm stores nothing, and needs no init: start its servers")

    logging.getLogger("roshi.topology").setLevel(logging.WARNING)  # the result says that it founded one
    farm = Coordinator(pool, FarmSettings(quorum))
    if force:
        farm.pool.force_founding()
    async with farm:
        founded, topology = farm.pool.founded, farm.pool.topology
    sizes = [len(cluster.instances) for cluster in topology.layout.clusters]
    shape = f"{plural(len(sizes), 'cluster')}, {plural(sum(sizes), 'instance')}"
    if json:
        print_json({"founded": founded, "farm": topology.farm, "epoch": topology.epoch, "clusters": sizes})
    elif founded:
        print(f"founded a farm: {shape}")
    else:
        print(f"nothing was changed: there is a farm already ({shape})")
