"""Shell commands for an operator to paste. None of them holds a password. No I/O."""

import shlex
from collections.abc import Iterable

from roshi.pool.connections.address import parse_location, spell_farm
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import MODULO, Layout

#: A longer farm string would bury the command that it is in.
MAX_SPELT_FARM_CHARS = 300


def word(value: bytes) -> str | None:
    """Quote bytes as one shell argument that is safe to print. It is None if no argument can hold them."""
    if b"\0" in value:
        return None
    if (text := value.decode(errors="surrogateescape")).isprintable():
        return shlex.quote(text)
    plain = (chr(byte) if 32 <= byte < 127 and byte not in b"\\'" else f"\\x{byte:02x}" for byte in value)
    return f"$'{''.join(plain)}'"


def farm_string(clusters: Iterable[Iterable[Instance]]) -> str:
    """The farm string, quoted for the shell."""
    return shlex.quote(spell_farm(clusters))


def farm_options(layout: Layout) -> str:
    """The options by which a command finds this farm."""
    farm = farm_string(cluster.instances for cluster in layout.clusters)
    if len(farm) > MAX_SPELT_FARM_CHARS or any(instance.user for instance in layout.instances):
        farm = '"$ROSHI_REDIS"'
    if layout.sharding == MODULO:
        return f"--redis {farm} --sharding modulo --hash {layout.hash} --max-size {layout.max_size}"
    return f"--redis {farm}"


def pin_option(key: bytes, names: Iterable[str]) -> str:
    return f"--pin {word(key + b'=' + ','.join(names).encode())}"


def redis_cli(instances: Iterable[Instance], command: str) -> str:
    """Spell a command that runs on each instance, and asks for the password where one is needed."""
    calls = []
    urls_by_rest: dict[str, list[str]] = {}
    for instance in instances:
        address = instance.address
        rest = f"--user {shlex.quote(instance.user)} --askpass {command}" if instance.user else command
        if path := parse_location(address).path:
            calls.append(f"redis-cli -s {shlex.quote(path)} {rest}")
        else:
            url = address if "://" in address else f"redis://{address}"
            urls_by_rest.setdefault(rest, []).append(shlex.quote(url))
    for rest, urls in urls_by_rest.items():
        if len(urls) == 1:
            calls.append(f"redis-cli -u {urls[0]} {rest}")
        else:
            calls.append(f"for url in {' '.join(urls)}; do redis-cli -u $url {rest}; done")
    return "; ".join(calls)
