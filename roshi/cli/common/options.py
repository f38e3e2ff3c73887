"""Options that the commands which talk to Redis share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from roshi.cli.common.groups import Group
from roshi.errors import ConfigError
from roshi.farm.settings import Quorum
from roshi.pool.connections.address import parse_farm
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.settings import MODULO_MAX_SIZE, PoolSettings, parse_max_size
from roshi.support.text import quoted
from roshi.telemetry.settings import TelemetrySettings


def host_and_port(text: str, what: str) -> tuple[str, int]:
    """Read `host:port`, `[::1]:port` or `:port`."""
    host, colon, port = text.rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and int(port) < 2**16):
        raise ConfigError(f"{what} must be host:port or :port, not {quoted(text)}")
    return host.strip("[]"), int(port)


def _connection(
    redis_timeout: Annotated[
        float, Option(help="Seconds that an instance may stay silent before it counts as down.")
    ] = ConnectionSettings.timeout_s,
    redis_connect_timeout: Annotated[
        float | None, Option(help="Seconds to connect. [default: --redis-timeout]")
    ] = None,
    redis_password_file: Annotated[
        Path | None, Option(help="Passwords, one a line, for instances whose URL has none.")
    ] = None,
    redis_ca: Annotated[Path | None, Option(help="CA certificates for rediss:// instances.")] = None,
    redis_cert: Annotated[Path | None, Option(help="Our client certificate for rediss:// instances.")] = None,
    redis_key: Annotated[Path | None, Option(help="The key of --redis-cert.")] = None,
) -> ConnectionSettings:
    return ConnectionSettings(
        redis_timeout, redis_connect_timeout, redis_password_file, redis_ca, redis_cert, redis_key
    )


Redis = Annotated[str, Option(help='The farm, as in "a:6379,b:6379;c:6379": `;` between clusters.')]
Connection = Annotated[ConnectionSettings, Group(_connection)]
HASH_HELP = "For modulo: murmur3, fnv or fnva. [default: murmur3]"
KeysPerSecond = Annotated[float, Option(help="The most keys a second; 0 for no limit.")]


def _pool(
    redis: Redis,
    *,
    sharding: Annotated[
        str | None,
        Option(help="For a new farm: slicing, ring or partitions. For the original's data: modulo."),
    ] = None,
    hash: Annotated[str | None, Option(help=HASH_HELP)] = None,  # noqa: A002 - it names the flag
    max_size: Annotated[
        str | None,
        Option(
            help="For a new or modulo farm: the most events of a key, or `none`. "
            f"[default: none; {MODULO_MAX_SIZE} for modulo]"
        ),
    ] = None,
    connection: Connection,
) -> PoolSettings:
    size = None if max_size is None else parse_max_size(max_size)
    return PoolSettings(parse_farm(redis), sharding, hash, size, connection)


def _quorum(
    write_quorum: Annotated[
        str, Option(help="Clusters that must acknowledge a write: a count or a percentage.")
    ] = Quorum.text,
) -> Quorum:
    return Quorum(write_quorum)


Pool = Annotated[PoolSettings, Group(_pool)]
OptionalPool = Annotated[PoolSettings | None, Group(_pool, only_with="redis")]
WriteQuorum = Annotated[Quorum, Group(_quorum)]


def telemetry_group(namespace: str) -> Group:
    def build(
        metrics_namespace: Annotated[str, Option(help="The prefix of Prometheus names.")] = namespace,
        metrics_window: Annotated[
            float, Option(help="Seconds that Prometheus quantiles cover.")
        ] = TelemetrySettings.window_s,
        statsd_address: Annotated[str | None, Option(help="host:port of a statsd server.")] = None,
        statsd_sample_rate: Annotated[
            float, Option(help="The share of timings sent to statsd.")
        ] = TelemetrySettings.statsd_sample_rate,
        statsd_prefix: Annotated[
            str, Option(help="The prefix of statsd buckets.")
        ] = TelemetrySettings.statsd_prefix,
    ) -> TelemetrySettings:
        statsd = host_and_port(statsd_address, "the statsd address") if statsd_address else None
        return TelemetrySettings(metrics_namespace, metrics_window, statsd, statsd_sample_rate, statsd_prefix)

    return Group(build)
