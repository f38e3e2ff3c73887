"""`local_farm`: Redis instances and a server, from start to end."""

import os
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from roshi.cluster.names import PATTERN
from roshi.errors import ConfigError, UnavailableError
from roshi.pool.fence.script import TOPOLOGY_KEY
from roshi.pool.journal.stream import BREAK
from roshi.support.platforms import require_unix
from roshi.support.text import printable
from roshi.testing.processes import POLL_S, Child, LocalRedis, PortTakenError, find_server, unused_port

MAX_CLUSTERS = MAX_INSTANCES = 16
MAX_PORT_ATTEMPTS = 10
READY_TIMEOUT_S = 30.0
#: A reset looks again until it finds nothing, since writes and repairs may still have been under way.
MAX_RESET_PASSES = 100
_NAMES_PER_CALL = 1_000


class LocalFarm:
    """A running farm. `url` is its server, and `redis` its farm string, for `Farm.connect` and `--redis`."""

    def __init__(self, url: str, redis: str, instances: list[Redis]) -> None:
        self.url, self.redis, self._instances = url, redis, instances

    def __repr__(self) -> str:
        return f"LocalFarm(url={self.url!r}, redis={self.redis!r})"

    def reset(self) -> None:
        """Remove every event, tombstone and floor. The topology stays, and its policies with it."""
        try:
            for _ in range(MAX_RESET_PASSES):
                if not sum(map(_delete_sets, self._instances)):
                    return
        except RedisError as error:
            raise UnavailableError(f"cannot reset the farm: {error}") from None
        raise UnavailableError("cannot reset the farm: something keeps writing to it")


def _delete_sets(instance: Redis) -> int:
    """Delete the sorted sets, and count them. FLUSHALL would take the topology too, which reads as a loss."""
    names = list(instance.scan_iter(PATTERN, _NAMES_PER_CALL, "zset"))
    for at in range(0, len(names), _NAMES_PER_CALL):
        instance.unlink(*names[at : at + _NAMES_PER_CALL])
    if names:  # caches and watches would go on showing them
        instance.eval(BREAK.source.decode(), 1, TOPOLOGY_KEY)
    return len(names)


@contextmanager
def local_farm(
    *,
    clusters: int = 1,
    instances: int = 1,
    options: Iterable[str] = (),
    redis_server: str | os.PathLike[str] | None = None,
) -> Iterator[LocalFarm]:
    """Run an empty farm of `clusters` copies, each on `instances` Redis processes, with a server in front.

    `options` are more arguments for `roshi serve`. Unless they say otherwise, a write is acknowledged
    once every cluster has it. All of it listens on free loopback ports, and ends with the block.
    """
    require_unix("a local farm")
    for name, count, most in (("clusters", clusters, MAX_CLUSTERS), ("instances", instances, MAX_INSTANCES)):
        if not (isinstance(count, int) and 1 <= count <= most):
            raise ConfigError(f"{name} must be an integer from 1 to {most}")
    if isinstance(options, str):
        raise ConfigError('options must be a list of arguments, as in ["--max-size", "100"]')
    binary = os.fspath(redis_server or find_server())  # a Path would drop "./", and so run one on the PATH
    with ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory(prefix="roshi-")))
        shape = [[_start_redis(running, binary, folder) for _ in range(instances)] for _ in range(clusters)]
        farm = ";".join(",".join(instance.address for instance in cluster) for cluster in shape)
        url = _start_server(running, farm, folder / "server", map(str, options))
        connections = [
            running.enter_context(Redis("127.0.0.1", instance.port, protocol=2, retry=Retry(NoBackoff(), 1)))
            for cluster in shape
            for instance in cluster
        ]
        yield LocalFarm(url, farm, connections)


def _start_redis(running: ExitStack, binary: str, folder: Path) -> LocalRedis:
    """Start Redis on a free port. It tries again if another process takes that port first."""
    for _ in range(MAX_PORT_ATTEMPTS):
        port = unused_port()
        instance = running.enter_context(LocalRedis(binary, port, folder / str(port)))
        with suppress(PortTakenError):
            instance.wait_until_ready()
            return instance
    raise ConfigError(f"other processes took each of {MAX_PORT_ATTEMPTS} ports before Redis could")


def _start_server(running: ExitStack, farm: str, folder: Path, options: Iterable[str]) -> str:
    """Start `roshi serve` with one worker, on a port that the system chooses, and return its URL."""
    ours = (f"--redis={farm}", "--init", "--host=127.0.0.1", "--port=0", "--workers=1", "--write-quorum=100%")
    # The caller's ROSHI_ variables are meant for another farm, and -P keeps its modules out of ours.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ROSHI_")}
    server = Child([sys.executable, "-P", "-m", "roshi", "serve", *ours, *options], folder, environment)
    url = running.enter_context(server).wait_for(r"serving (https?://\S+) ", "roshi serve")[1]
    if url.startswith("https:"):
        raise ConfigError("a local farm serves plain HTTP: leave out --tls-cert")
    deadline = time.monotonic() + READY_TIMEOUT_S
    while problem := _not_ready(url):  # it listens before its worker has founded the farm
        if time.monotonic() > deadline:
            raise ConfigError(f"roshi serve did not get ready: {problem}")
        time.sleep(POLL_S)
    return url


def _not_ready(url: str) -> str | None:
    with closing(HTTPConnection(url.removeprefix("http://"), timeout=READY_TIMEOUT_S)) as connection:
        try:
            connection.request("GET", "/readyz")
            answer = connection.getresponse()
            return None if answer.status == HTTPStatus.OK else printable(answer.read())
        except (OSError, HTTPException) as error:
            raise ConfigError(f"roshi serve does not answer: {error}") from None
