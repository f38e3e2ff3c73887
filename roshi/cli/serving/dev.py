"""`roshi dev`: a whole farm on this machine, in one command."""

import asyncio
import contextlib
import signal
import sys
import tempfile
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated

from typer import Option

from roshi.cli.common.console import warn
from roshi.cli.serving.serve import NAMESPACE, Access, Port, Workers
from roshi.errors import ConfigError, UnavailableError
from roshi.farm.settings import SERVER_CACHE_BYTES, FarmSettings
from roshi.pool.connections.address import MAX_CLUSTERS, parse_farm, parse_location
from roshi.pool.settings import PoolSettings
from roshi.server.settings import Limits, ServerSettings, default_workers
from roshi.support.platforms import require_unix
from roshi.telemetry.settings import TelemetrySettings
from roshi.testing.processes import LocalRedis, find_server, is_free

_FARM_FILE = "farm.txt"
_FIRST_REDIS_PORT = 7001
#: Few enough for a laptop's limit on open files.
_LIMITS = Limits(max_watches=2_000)
_BANNER = """
roshi is serving {url} (the API is at {url}/docs)
The live page is at {url}/ui
The farm is --redis '{farm}'
{storage}

Try:
  {curl} {url}/v1/insert -d '[{{"key": "ana", "score": 1700000000, "member": "post:1"}}]'
  {curl} '{url}/v1/feed?key=ana'

Ctrl-C stops it all.
"""


def dev(
    *,
    port: Port = ServerSettings.port,
    clusters: Annotated[int, Option(min=1, max=MAX_CLUSTERS, help="Copies of the data.")] = 3,
    instances: Annotated[int, Option(min=1, max=16, help="Instances in each cluster.")] = 2,
    data_dir: Annotated[Path | None, Option(help="Keep the data in this folder, across restarts.")] = None,
    redis_server: Annotated[
        str | None, Option(help="A redis-server or valkey-server to run. [default: bundled, or on the PATH]")
    ] = None,
    workers: Workers = None,
    access: Access,
) -> None:
    """Start a local farm and serve it."""
    require_unix("roshi dev")
    from roshi.server.processes import supervisor
    from roshi.server.processes.worker import STOP_SIGNALS, Service

    if port and not is_free(port):
        raise ConfigError(f"the port {port} is in use: choose another with --port")
    for stop in STOP_SIGNALS:
        signal.signal(stop, lambda *_: sys.exit())
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # it ends with its terminal, unless under nohup
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    with contextlib.ExitStack() as cleanup:
        folder = data_dir or Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="roshi-")))
        farm = _farm_string(folder, port, clusters, instances)
        spec, binary = parse_farm(farm), redis_server or find_server()
        # Every instance keeps an append-only file, as in production. One that ends with us needs no fsync.
        options = ("--appendonly", "yes", "--appendfsync", "everysec" if data_dir else "no")
        servers = [
            cleanup.enter_context(LocalRedis(binary, number, folder / str(number), *options))
            for number in (parse_location(instance.address).port for instance in spec.instances)
        ]
        for server in servers:
            server.wait_until_ready()
        if (folder / _FARM_FILE).exists():
            asyncio.run(_upgrade(PoolSettings(spec)))
        (folder / _FARM_FILE).write_text(farm + "\n")
        storage = f"Its data is in {data_dir}" if data_dir else "Its data ends with it; --data-dir keeps it."
        settings = replace(access, port=port, workers=workers or default_workers(), limits=_LIMITS)
        curl = 'curl -H "Authorization: Bearer $TOKEN"' if settings.tokens.closed else "curl"
        supervisor.serve(
            Service(
                PoolSettings(spec),
                FarmSettings(cache_bytes=SERVER_CACHE_BYTES),
                settings,
                TelemetrySettings(NAMESPACE),
                init=True,
            ),
            lambda url: print(_BANNER.format(url=url, farm=farm, storage=storage, curl=curl), flush=True),
        )


async def _upgrade(settings: PoolSettings) -> None:
    """Bring the data that an earlier release kept here to the current format."""
    from roshi.reshard.upgrade import Upgrade, opened_for_upgrade

    # The server founds a farm that is still empty, and names the upgrade if one is still needed.
    with contextlib.suppress(UnavailableError):
        async with opened_for_upgrade(settings) as pool:
            upgrade = await Upgrade.prepare(pool)
            if upgrade and not upgrade.objections:
                await upgrade.run()
                warn("the farm had an earlier format, and was upgraded")


def _farm_string(folder: Path, http_port: int, clusters: int, instances: int) -> str:
    """Choose the instances' ports. A farm that is kept gets those that it had, which its topology records."""
    if (folder / _FARM_FILE).exists():
        farm = (folder / _FARM_FILE).read_text().strip()
        if [len(cluster) for cluster in parse_farm(farm).clusters] != [instances] * clusters:
            warn(f"{folder} holds a farm of another shape, which it keeps")
        return farm
    first = http_port + 1 if 0 < http_port < 65000 else _FIRST_REDIS_PORT
    free = (f"127.0.0.1:{port}" for port in range(first, 2**16) if is_free(port))
    return ";".join(",".join(islice(free, instances)) for _ in range(clusters))
