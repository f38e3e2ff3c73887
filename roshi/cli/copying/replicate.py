"""`roshi replicate` keeps a copy of a farm in another farm."""

from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from typing import Annotated

from typer import Option

from roshi.backup.follow import Follower, Lag
from roshi.backup.replication.target import Target
from roshi.backup.retention import Retention
from roshi.cli.common.founding import opened_or_founded
from roshi.cli.common.options import Pool, WriteQuorum
from roshi.cli.copying.running import MetricsAddress, Once, keep_running
from roshi.cli.events.export import Prefixes, scope_of
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings, Quorum
from roshi.pool.connections.address import parse_farm
from roshi.pool.settings import PoolSettings
from roshi.scanning.progress import Progress

NAMESPACE = "roshireplicator"


def replicate(
    pool: Pool,
    to: Annotated[str, Option(help="The target farm, as in --redis. Empty instances become a new one.")],
    quorum: WriteQuorum,
    to_write_quorum: Annotated[
        str | None, Option(help="The target's write quorum. [default: --write-quorum]")
    ] = None,
    prefixes: Prefixes = None,
    accept_loss: Annotated[
        bool,
        Option(
            "--accept-loss",
            help="Go on although the target drops events that the source keeps.",
            allow_from_autoenv=False,
        ),
    ] = False,
    once: Once = False,
    metrics_address: MetricsAddress = None,
) -> None:
    """Keep another farm holding all that this one holds: events, tombstones and floors.

    --sharding and --max-size are for a target that it founds.
    """
    source_pool = PoolSettings(pool.spec, connection=pool.connection)
    target_pool = replace(pool, spec=parse_farm(to))
    target_settings = FarmSettings(Quorum(to_write_quorum or quorum.text))
    prefix = scope_of(prefixes, None).prefix
    has_begun = False

    def open_target(limits: Retention) -> AbstractAsyncContextManager[Coordinator]:
        if has_begun:  # instances that are empty later on have lost a farm, or have left it
            return Coordinator(target_pool, target_settings, bootstrap=False)
        return opened_or_founded(
            target_pool, target_settings, limits, "the source", "--to", accept_loss=accept_loss
        )

    async def work(progress: Progress, lag: Lag) -> None:
        nonlocal has_begun
        async with Coordinator(source_pool, FarmSettings(quorum), bootstrap=False) as source:
            source.pool.topology.require_journal("replication")
            limits = Retention.of(source.pool.topology)
            async with open_target(limits) as farm:
                target = Target(source, farm, prefix, accept_loss=accept_loss)
                if not (has_begun or accept_loss):  # later on, it waits for wider limits
                    limits.require_kept_in(farm.pool, "the source", prefix)
                has_begun = True
                async with target.lease:
                    await Follower(source, prefix, progress, lag, once=once).run(target)

    keep_running(work, NAMESPACE, metrics_address, once=once)
