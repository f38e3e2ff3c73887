"""`roshi backup` keeps a copy of a farm in a directory."""

import asyncio
import time
from math import inf
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from roshi.backup.archive.directory import Directory
from roshi.backup.archive.writer import Archive, Schedule
from roshi.backup.follow import Follower, Lag
from roshi.cli.common.options import Pool, WriteQuorum
from roshi.cli.copying.running import MetricsAddress, Once, keep_running
from roshi.errors import ConfigError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.scanning.progress import Progress
from roshi.support.tasks import Tasks, in_own_thread
from roshi.support.text import duration, parse_duration

NAMESPACE = "roshibackup"


def backup(
    name: Annotated[str, Argument(metavar="DIR", help="Where the files go. It is made if need be.")],
    pool: Pool,
    quorum: WriteQuorum,
    full_every: Annotated[str, Option(help="The time between two full exports.")] = duration(
        Schedule.full_every_s
    ),
    keep: Annotated[str, Option(help="How far back a restore can go.")] = duration(Schedule.keep_s),
    once: Once = False,
    metrics_address: MetricsAddress = None,
) -> None:
    """Write a full export to a directory, and then the changes, with a checkpoint each second."""
    directory = Directory(_path(name))
    schedule = Schedule(parse_duration(full_every, "--full-every"), parse_duration(keep, "--keep"))

    async def work(progress: Progress, lag: Lag) -> None:
        # The lag must be true also while the farm cannot be opened.
        if lag.seconds == inf and (newest := await in_own_thread(directory.newest_checkpoint)):
            lag.sure_at = time.monotonic() - max(time.time() - newest.began_ms / 1000, 0)
        async with Coordinator(pool, FarmSettings(quorum), bootstrap=False) as farm:
            farm.pool.topology.require_journal("a backup")
            archive, tasks = Archive(directory, farm.routes, schedule), Tasks()
            await asyncio.to_thread(directory.require_farm, farm.pool.topology.farm)
            tasks.start(archive.keep_pruning())
            try:
                await Follower(farm, b"", progress, lag, once=once).run(archive)
            finally:
                await tasks.cancel()
            await archive.prune()

    with directory:
        keep_running(work, NAMESPACE, metrics_address, lag_s=inf, once=once)


def _path(name: str) -> Path:
    """Check the directory's name. An empty one, as from an unset variable, would mean the working one."""
    if not name:
        raise ConfigError("DIR is empty: name the directory for the backup")
    if (path := Path(name)).is_file():
        raise ConfigError(f"{path} is a file, and a backup needs a directory")
    return path
