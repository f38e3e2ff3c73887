"""Farm strings: `a:1,b:2;c:3` is two clusters, the first of two instances."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from redis.asyncio.connection import parse_url

from roshi.errors import ConfigError
from roshi.pool.placement.instances import FarmSpec, Instance, Login
from roshi.support.text import quoted

DEFAULT_PORT = 6379
DEFAULT_USER = "default"
MAX_CLUSTERS = 16
MAX_INSTANCES = 1024
MAX_WEIGHT = 1e6
TLS_OPTIONS = (
    *("ssl_ca_certs", "ssl_ca_data", "ssl_ca_path", "ssl_certfile", "ssl_keyfile", "ssl_password"),
    *("ssl_cert_reqs", "ssl_check_hostname", "ssl_include_verify_flags", "ssl_exclude_verify_flags"),
    *("ssl_min_version", "ssl_ciphers"),
)
_OWN_OPTIONS = ("weight", "name", "zone")
_LOGIN_OPTIONS = ("username", "password")
_NO_HOST = "needs a host and a port from 1 to 65535"
_LABEL = re.compile(r"[\w.:/@%+\[\]-]{1,200}")
_HOST = re.compile(r"[\w.:%-]+")


class Location(NamedTuple):
    """Where a socket goes: `path` for a Unix socket, otherwise `host` and `port`."""

    host: str = ""
    port: int = 0
    path: str = ""
    db: int = 0
    tls: bool = False

    @property
    def address(self) -> str:
        """The one spelling by which we know this location."""
        if self.path:
            return f"unix://{quote(self.path)}" + (f"?db={self.db}" if self.db else "")
        host_and_port = f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
        if self.tls or self.db:
            return f"{'rediss' if self.tls else 'redis'}://{host_and_port}" + (
                f"/{self.db}" if self.db else ""
            )
        return host_and_port


def parse_farm(text: str) -> FarmSpec:
    """White space is ignored. An empty cluster and a repeated address or name are errors."""
    spaced = re.search(r":\d+\s+[\w\[]", text)
    text = "".join(text.split())
    if not text:
        raise ConfigError("no Redis instances given: expected something like 'a:6379,b:6379;c:6379'")
    clusters: list[tuple[Instance, ...]] = []
    logins: dict[str, Login] = {}
    tls_options: dict[str, dict[str, Any]] = {}
    for number, cluster in enumerate(text.split(";"), 1):
        instances = []
        for position, item in enumerate(filter(None, cluster.split(",")), 1):
            try:
                instance, login = _instance(url := _parse_url(item))
            except ConfigError as error:
                # A stray separator can leave part of a password in any item, so none is shown.
                secret = "@" in text or "password" in text
                hint = " (percent-encode , ; / ? # and @ in a password)" if secret else f": {quoted(item)}"
                if spaced:
                    hint += " (put , or ; between instances, not a space)"
                raise ConfigError(f"instance {position} of cluster {number} {error}{hint}") from None
            instances.append(instance)
            if login:
                logins[instance.address] = login
            if url["tls"]:
                tls_options[instance.address] = {name: url[name] for name in TLS_OPTIONS if name in url}
        if not instances:
            raise ConfigError(f"cluster {number} is empty")
        clusters.append(tuple(instances))
    spec = FarmSpec(tuple(clusters), logins, tls_options)
    if len(clusters) > MAX_CLUSTERS or len(spec.instances) > MAX_INSTANCES:
        raise ConfigError(f"a farm has at most {MAX_CLUSTERS} clusters and {MAX_INSTANCES} instances")
    for what in ("address", "name"):
        values = [getattr(instance, what) for instance in spec.instances]
        if repeated := next((value for value in values if values.count(value) > 1), None):
            raise ConfigError(f"the {what} {repeated} appears more than once")
    return spec


def spell_farm(clusters: Iterable[Iterable[Instance]]) -> str:
    """The farm string of these instances. It holds no password."""
    return ";".join(",".join(map(_spell, cluster)) for cluster in clusters)


def _spell(instance: Instance) -> str:
    options = {
        "name": None if instance.name == instance.address else instance.name,
        "weight": None if instance.weight == 1 else repr(instance.weight).removesuffix(".0"),
        "zone": instance.zone,
    }
    query = "&".join(f"{name}={quote(value, safe=':/')}" for name, value in options.items() if value)
    url = instance.address
    if instance.user:  # with no password, a process tries those that it knows
        scheme, _, host_and_port = url.rpartition("://")
        url = f"{scheme or 'redis'}://{quote(instance.user, safe='')}:@{host_and_port}"
    return url + (query and ("&" if "?" in url else "?") + query)


@lru_cache(MAX_INSTANCES)
def parse_location(address: str) -> Location:
    return _location(_parse_url(address))


def _parse_url(item: str) -> dict[str, Any]:
    """What redis-py reads in a URL, with our own options beside it. What it would pass over is refused."""
    try:
        url = urlsplit(item if "://" in item else f"redis://{item}")
        options = dict(parse_qsl(url.query, keep_blank_values=True, strict_parsing=bool(url.query)))
    except ValueError:
        raise ConfigError("is not host:port or a URL") from None
    if url.scheme not in ("redis", "rediss", "unix") or url.fragment:
        raise ConfigError("is not host:port or a redis://, rediss:// or unix:// URL")
    if options.keys() - {*_OWN_OPTIONS, *_LOGIN_OPTIONS, *TLS_OPTIONS, "db"}:
        raise ConfigError(
            "has an option other than weight, name, zone, db and redis-py's for TLS and the login"
        )
    if url.scheme != "rediss" and options.keys() & TLS_OPTIONS:
        raise ConfigError("has a TLS option, but does not start with rediss://")
    db = options.get("db") or ("" if url.scheme == "unix" else url.path.strip("/")) or "0"
    if not (db.isascii() and db.isdigit() and len(db) < 10):
        raise ConfigError("has a database that is not a number")
    if url.scheme == "unix" and (url.hostname or not url.path):
        raise ConfigError("needs an absolute path, as in unix:///run/redis.sock")
    own = {name: options.pop(name) for name in _OWN_OPTIONS if name in options}
    login, at, host_and_port = url.netloc.rpartition("@")
    host_and_port = host_and_port.replace("%", "%25")  # it starts an IPv6 scope, and no escape
    try:
        parsed = parse_url(f"{url.scheme}://{login}{at}{host_and_port}{url.path}?{urlencode(options)}")
    except ValueError as error:
        wrong = next((name for name in TLS_OPTIONS if f"'{name}'" in str(error)), None)
        raise ConfigError(f"has a wrong value for {wrong}" if wrong else _NO_HOST) from None
    if "://" not in item and "port" not in parsed:
        raise ConfigError(_NO_HOST)
    if login and ":" not in login and "password" not in parsed:
        parsed["password"] = parsed.pop("username")  # as redis-cli reads redis://WORD@host
    return {**parsed, **own, "tls": url.scheme == "rediss"}


def _location(url: dict[str, Any]) -> Location:
    if "path" in url:
        return Location(path=url["path"], db=url.get("db", 0))
    host, port = url.get("host", "localhost"), url.get("port", DEFAULT_PORT)
    if not port or not _HOST.fullmatch(host):
        raise ConfigError(_NO_HOST)
    return Location(host, port, db=url.get("db", 0), tls=url["tls"])


def _instance(url: dict[str, Any]) -> tuple[Instance, Login | None]:
    address = _location(url).address
    try:
        weight = float(url.get("weight", 1))
    except ValueError:
        weight = -1
    if not 0 <= weight <= MAX_WEIGHT:
        raise ConfigError(f"needs a weight from 0 to {MAX_WEIGHT:.0f}")
    for label in ("name", "zone"):
        if label in url and not _LABEL.fullmatch(url[label]):
            raise ConfigError(f"needs a {label} of 1 to 200 letters, digits and . : / _ -")
    user, password = url.get("username"), url.get("password")
    login = Login(user or DEFAULT_USER, password) if password else None
    user = login.user if login else user
    return Instance(url.get("name", address), address, weight, url.get("zone"), user), login
