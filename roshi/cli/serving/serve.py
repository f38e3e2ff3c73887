"""`roshi serve` serves a farm over HTTP."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from roshi.cli.common.groups import Group
from roshi.cli.common.options import Pool, WriteQuorum, telemetry_group
from roshi.errors import ConfigError
from roshi.farm.settings import READ_STRATEGIES, REPAIR_STRATEGIES, SERVER_CACHE_BYTES, FarmSettings
from roshi.server.access.certificate import tls_context
from roshi.server.access.origins import to_host_name, to_origin
from roshi.server.access.tokens import Tokens
from roshi.server.settings import MAX_DEFAULT_WORKERS, Limits, ServerSettings, default_workers
from roshi.support.platforms import require_unix
from roshi.support.text import parse_size, size
from roshi.telemetry.settings import TelemetrySettings

NAMESPACE = "roshiserver"
_CACHE_BYTES = size(SERVER_CACHE_BYTES)
MAX_WAIT_S = 86_400
#: typer takes an empty variable for one that is unset, which for these would leave a door open.
_NEVER_EMPTY = (
    "ROSHI_READ_TOKENS",
    "ROSHI_WRITE_TOKENS",
    "ROSHI_TOKEN_FILE",
    "ROSHI_JWT_SECRET_FILE",
    "ROSHI_ALLOW_HOST",
    "ROSHI_TLS_CERT",
    "ROSHI_TLS_KEY",
)
#: What people write for the variables above. Ignoring one would leave the server open too.
_MISSPELT = {
    "ROSHI_READ_TOKEN": "ROSHI_READ_TOKENS",
    "ROSHI_WRITE_TOKEN": "ROSHI_WRITE_TOKENS",
    "ROSHI_TOKENS": "ROSHI_WRITE_TOKENS",
    "ROSHI_TOKENS_FILE": "ROSHI_TOKEN_FILE",
    "ROSHI_JWT_SECRET": "ROSHI_JWT_SECRET_FILE",
}

Port = Annotated[int, Option(min=0, max=65535, help="The HTTP port.")]
Workers = Annotated[
    int | None, Option(min=1, max=256, help=f"Processes. [default: the CPUs, at most {MAX_DEFAULT_WORKERS}]")
]


def _farm(
    quorum: WriteQuorum,
    read_strategy: Annotated[str, Option(help=f"{', '.join(READ_STRATEGIES)}.")] = FarmSettings.read_strategy,
    threshold_rate: Annotated[
        float, Option(help="For SendVarReadFirstLinger: keys a second that are read from all clusters.")
    ] = FarmSettings.threshold_keys_per_s,
    threshold_latency: Annotated[
        float,
        Option(
            min=0,
            help="For SendVarReadFirstLinger and SendQuorumReadQuorum: "
            "seconds until the other clusters are asked.",
        ),
    ] = FarmSettings.threshold_latency_s,
    repair_strategy: Annotated[
        str, Option(help=f"{', '.join(REPAIR_STRATEGIES)}.")
    ] = FarmSettings.repair_strategy,
    repair_rate: Annotated[
        float, Option(help="For RateLimitedRepairs: members a second.")
    ] = FarmSettings.repair_members_per_s,
    zone: Annotated[
        str | None, Option(help="Reads that ask only some replicas prefer the instances in this zone.")
    ] = None,
    cache_bytes: Annotated[
        str, Option(help="A worker's memory for the cache of feeds, in bytes or as in 1GiB. 0 turns it off.")
    ] = _CACHE_BYTES,
) -> FarmSettings:
    return FarmSettings(
        quorum,
        read_strategy,
        threshold_rate,
        threshold_latency,
        repair_strategy,
        repair_rate,
        cache_bytes=parse_size(cache_bytes, "--cache-bytes"),
        zone=zone,
    )


def _access(
    read_tokens: Annotated[
        str | None, Option(help="Bearer tokens that may read, with commas between.")
    ] = None,
    write_tokens: Annotated[str | None, Option(help="Bearer tokens that may also write.")] = None,
    token_file: Annotated[
        Path | None, Option(help="Lines of `RIGHTS TOKEN [name=NAME] [prefix=P ...]`.")
    ] = None,
    jwt_secret_file: Annotated[
        Path | None, Option(help="Accept feed tokens that a line of this file has signed.")
    ] = None,
    cors_origin: Annotated[
        list[str] | None, Option(help="Let this origin's pages call the server. It can be repeated.")
    ] = None,
    no_auth: Annotated[
        bool, Option("--no-auth", help="With no token, still listen beyond loopback and answer to any name.")
    ] = False,
    allow_host: Annotated[
        list[str] | None,
        Option(help="Answer only to this name, to localhost and to addresses. It can be repeated."),
    ] = None,
    tls_cert: Annotated[Path | None, Option(help="Serve HTTPS with this certificate.")] = None,
    tls_key: Annotated[Path | None, Option(help="The key of --tls-cert.")] = None,
) -> ServerSettings:
    for variable in _NEVER_EMPTY:
        if os.environ.get(variable, "unset").strip() == "":
            raise ConfigError(f"{variable} is set but empty: give it a value, or unset it")
    if not (no_auth or read_tokens or write_tokens or token_file or jwt_secret_file):
        for variable, meant in _MISSPELT.items():
            if variable in os.environ:
                raise ConfigError(
                    f"{variable} is no setting, so this server would have no token: set {meant}"
                )
    return ServerSettings(
        tokens=Tokens(read_tokens, write_tokens, token_file, jwt_secret_file),
        tls=tls_context(tls_cert, tls_key),
        cors_origins=tuple(map(to_origin, cors_origin or ())),
        no_auth=no_auth,
        allowed_hosts=tuple(map(to_host_name, allow_host or ())),
    )


#: The default settings, with the tokens, the origins and the certificate that were given.
Access = Annotated[ServerSettings, Group(_access)]


def _server(
    *,
    host: Annotated[str, Option(help="The address to listen on.")] = ServerSettings.host,
    port: Port = ServerSettings.port,
    workers: Workers = None,
    access: Access,
    shutdown_timeout: Annotated[
        int, Option(min=1, help="Seconds for requests in flight after SIGTERM.")
    ] = ServerSettings.shutdown_s,
    shutdown_delay: Annotated[
        float, Option(min=0, max=MAX_WAIT_S, help="Seconds to go on serving after SIGTERM, while not ready.")
    ] = ServerSettings.shutdown_delay_s,
    worker_timeout: Annotated[
        int, Option(min=1, max=MAX_WAIT_S, help="Seconds of silence after which a worker is replaced.")
    ] = ServerSettings.worker_timeout_s,
    idle_timeout: Annotated[
        int, Option(min=1, help="Seconds for which a connection may wait between requests.")
    ] = ServerSettings.idle_timeout_s,
    request_timeout: Annotated[
        float, Option(min=0.001, help="Seconds after which a request that has no answer yet gets a 503.")
    ] = ServerSettings.request_timeout_s,
    access_log: Annotated[bool, Option("--access-log", help="Log one line for each request.")] = False,
    slow_request: Annotated[
        float | None, Option(min=0.001, help="Log the requests that take longer than this many seconds.")
    ] = None,
    limits: Annotated[Limits, Group(Limits)],
) -> ServerSettings:
    return replace(
        access,
        host=host,
        port=port,
        workers=workers or default_workers(),
        limits=limits,
        shutdown_s=shutdown_timeout,
        shutdown_delay_s=shutdown_delay,
        worker_timeout_s=worker_timeout,
        idle_timeout_s=idle_timeout,
        access_log=access_log,
        slow_request_s=slow_request or ServerSettings.slow_request_s,
        request_timeout_s=request_timeout,
    )


def serve(
    pool: Pool,
    farm: Annotated[FarmSettings, Group(_farm)],
    server: Annotated[ServerSettings, Group(_server)],
    telemetry: Annotated[TelemetrySettings, telemetry_group(NAMESPACE)],
    init: Annotated[
        bool, Option(help="Found a farm if all instances are empty, and do not wait for `roshi init`.")
    ] = False,
) -> None:
    """Serve a farm over HTTP."""
    require_unix("roshi serve")
    from roshi.server.processes import supervisor
    from roshi.server.processes.worker import Service

    supervisor.serve(Service(pool, farm, server, telemetry, init=init))
