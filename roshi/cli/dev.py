"""`roshi dev`: a whole farm on this machine, in one command."""

import contextlib
import signal
import sys
import tempfile
from itertools import islice
from pathlib import Path
from typing import Annotated

from typer import Option

from roshi.cli.console import warn
from roshi.cli.local import LocalRedis, bundled_server, is_free
from roshi.cli.serve import NAMESPACE, Port, Workers
from roshi.errors import ConfigError
from roshi.farm.settings import FarmSettings
from roshi.pool.connections.address import MAX_CLUSTERS, parse_endpoint, parse_farm
from roshi.pool.settings import PoolSettings
from roshi.server.settings import ServerSettings, default_workers
from roshi.telemetry.settings import TelemetrySettings

_FARM_FILE = "farm.txt"
_FIRST_REDIS_PORT = 7001
_BANNER = """
roshi is serving {url} (the API is at {url}/docs)
The farm is --redis '{farm}'
{storage}

Try:
  curl {url}/v1/insert -d '[{{"key": "ana", "score": 1700000000, "member": "post:1"}}]'
  curl '{url}/v1/feed?key=ana'

Ctrl-C stops it all.
"""


def dev(
    port: Port = ServerSettings.port,
    clusters: Annotated[int, Option(min=1, max=MAX_CLUSTERS, help="Copies of the data.")] = 3,
    instances: Annotated[int, Option(min=1, max=16, help="Instances in each cluster.")] = 2,
    data_dir: Annotated[Path | None, Option(help="Keep the data in this folder, across restarts.")] = None,
    redis_server: Annotated[
        str | None, Option(help="A redis-server or valkey-server to run. [default: the bundled Valkey]")
    ] = None,
    workers: Workers = None,
) -> None:
    """Start a local farm and serve it."""
    from roshi.server import supervisor
    from roshi.server.worker import STOP_SIGNALS, Service

    if port and not is_free(port):
        raise ConfigError(f"the port {port} is in use: choose another with --port")
    for stop in STOP_SIGNALS:
        signal.signal(stop, lambda *_: sys.exit())
    with contextlib.ExitStack() as cleanup:
        folder = data_dir or Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="roshi-")))
        farm = _farm_string(folder, port, clusters, instances)
        spec, servers = parse_farm(farm), []
        for instance in spec.instances:
            number = parse_endpoint(instance.address).port
            options = ("--appendonly", "yes" if data_dir else "no")
            servers.append(
                LocalRedis(redis_server or bundled_server(), number, folder / str(number), *options)
            )
            cleanup.callback(servers[-1].stop)
            servers[-1].start()
        for server in servers:
            server.wait_until_ready()
        (folder / _FARM_FILE).write_text(farm + "\n")
        storage = f"Its data is in {data_dir}" if data_dir else "Its data ends with it; --data-dir keeps it."
        settings = ServerSettings(port=port, workers=workers or default_workers())
        supervisor.serve(
            Service(PoolSettings(spec), FarmSettings(), settings, TelemetrySettings(NAMESPACE)),
            lambda url: print(_BANNER.format(url=url, farm=farm, storage=storage), flush=True),
        )


def _farm_string(folder: Path, http_port: int, clusters: int, instances: int) -> str:
    """The topology records addresses, so a farm that is kept comes back on the ports that it had."""
    if (folder / _FARM_FILE).exists():
        farm = (folder / _FARM_FILE).read_text().strip()
        if [len(cluster) for cluster in parse_farm(farm).clusters] != [instances] * clusters:
            warn(f"{folder} holds a farm of another shape, which it keeps")
        return farm
    first = http_port + 1 if 0 < http_port < 65000 else _FIRST_REDIS_PORT
    free = (f"127.0.0.1:{port}" for port in range(first, 2**16) if is_free(port))
    return ";".join(",".join(islice(free, instances)) for _ in range(clusters))
