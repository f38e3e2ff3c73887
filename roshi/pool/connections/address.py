"""Farm strings: `a:1,b:2;c:3` is two clusters, the first of two instances."""

import re
from typing import NamedTuple
from urllib.parse import SplitResult, parse_qsl, quote, unquote, urlsplit

from roshi.errors import ConfigError
from roshi.pool.placement.instances import FarmSpec, Instance, Login
from roshi.text import quoted

DEFAULT_PORT = 6379
MAX_CLUSTERS = 16
MAX_INSTANCES = 1024
MAX_WEIGHT = 1e6
_LABEL = re.compile(r"[\w.:/@%+\[\]-]{1,200}")
_HOST = re.compile(r"[\w.:%-]+")


class Endpoint(NamedTuple):
    """Where a socket goes: `path` for a Unix socket, otherwise `host` and `port`."""

    host: str = ""
    port: int = 0
    path: str = ""
    db: int = 0
    tls: bool = False

    @property
    def address(self) -> str:
        """The one spelling by which we know this endpoint."""
        if self.path:
            return f"unix://{quote(self.path)}" + (f"?db={self.db}" if self.db else "")
        place = f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
        if self.tls or self.db:
            return f"{'rediss' if self.tls else 'redis'}://{place}" + (f"/{self.db}" if self.db else "")
        return place


def parse_farm(text: str) -> FarmSpec:
    """White space is ignored. An empty cluster and a repeated address or name are errors."""
    text = "".join(text.split())
    if not text:
        raise ConfigError("no Redis instances given: expected something like 'a:6379,b:6379;c:6379'")
    clusters: list[tuple[Instance, ...]] = []
    logins: dict[str, Login] = {}
    for number, cluster in enumerate(text.split(";"), 1):
        instances = []
        for position, item in enumerate(filter(None, cluster.split(",")), 1):
            try:
                instance, login = _parse_instance(item)
            except ConfigError as error:
                # A stray separator can leave part of a password in any item, so none is shown.
                secret = "@" in text or "password" in text
                hint = " (percent-encode , ; / ? # and @ in a password)" if secret else f": {quoted(item)}"
                raise ConfigError(f"instance {position} of cluster {number} {error}{hint}") from None
            instances.append(instance)
            if login:
                logins[instance.address] = login
        if not instances:
            raise ConfigError(f"cluster {number} is empty")
        clusters.append(tuple(instances))
    spec = FarmSpec(tuple(clusters), logins)
    if len(clusters) > MAX_CLUSTERS or len(spec.instances) > MAX_INSTANCES:
        raise ConfigError(f"a farm has at most {MAX_CLUSTERS} clusters and {MAX_INSTANCES} instances")
    for what in ("address", "name"):
        values = [getattr(instance, what) for instance in spec.instances]
        if repeated := next((value for value in values if values.count(value) > 1), None):
            raise ConfigError(f"the {what} {repeated} appears more than once")
    return spec


def parse_endpoint(address: str) -> Endpoint:
    return _endpoint(*_split(address))


def _split(item: str) -> tuple[SplitResult, dict[str, str]]:
    try:
        url = urlsplit(item if "://" in item else f"//{item}")
        options = dict(parse_qsl(url.query, keep_blank_values=True, strict_parsing=bool(url.query)))
    except ValueError:
        raise ConfigError("is not host:port or a URL") from None
    if url.scheme not in ("", "redis", "rediss", "unix") or url.fragment:
        raise ConfigError("is not host:port or a redis://, rediss:// or unix:// URL")
    if options.keys() - {"weight", "name", "zone", "db"}:
        raise ConfigError("has an option other than weight, name, zone and db")
    return url, options


def _endpoint(url: SplitResult, options: dict[str, str]) -> Endpoint:
    db = options.get("db") or ("" if url.scheme == "unix" else url.path.strip("/")) or "0"
    if not (db.isascii() and db.isdigit() and len(db) < 10):
        raise ConfigError("has a database that is not a number")
    if url.scheme == "unix":
        if url.hostname or not url.path:
            raise ConfigError("needs an absolute path, as in unix:///run/redis.sock")
        return Endpoint(path=unquote(url.path), db=int(db))
    try:
        port = DEFAULT_PORT if url.port is None and url.scheme else url.port
    except ValueError:
        port = None
    host = url.hostname or "localhost"
    if not port or not _HOST.fullmatch(host):
        raise ConfigError("needs a host and a port from 1 to 65535")
    return Endpoint(host, port, db=int(db), tls=url.scheme == "rediss")


def _parse_instance(item: str) -> tuple[Instance, Login | None]:
    url, options = _split(item)
    address = _endpoint(url, options).address
    try:
        weight = float(options.get("weight", 1))
    except ValueError:
        weight = -1
    if not 0 <= weight <= MAX_WEIGHT:
        raise ConfigError(f"needs a weight from 0 to {MAX_WEIGHT:.0f}")
    for label in ("name", "zone"):
        if label in options and not _LABEL.fullmatch(options[label]):
            raise ConfigError(f"needs a {label} of 1 to 200 letters, digits and . : / _ -")
    user = unquote(url.username or "") or ("default" if url.password else None)
    login = Login(user, unquote(url.password)) if user and url.password else None
    return Instance(options.get("name", address), address, weight, options.get("zone"), user), login
