"""A probe is a key that lives for a moment. It tells whether two addresses are one Redis, and its time.

INFO and TIME would do, but an ACL may forbid both.
"""

import asyncio
import secrets

from roshi.errors import InstanceError
from roshi.pool.connections.link import Link
from roshi.pool.fence.script import FREES_MEMORY, Script

_CLAIM = Script(FREES_MEMORY, "return redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', '10000', 'GET')")
_CLOCK = Script(
    FREES_MEMORY,
    "redis.call('SET', KEYS[1], '', 'PX', '10000')",
    "local expiry = redis.call('PEXPIRETIME', KEYS[1])",
    "redis.call('DEL', KEYS[1])",
    "return expiry - 10000",
)


def _probe_key() -> bytes:
    return b"roshi:probe:" + secrets.token_hex(8).encode()


async def same_redis(first: Link, second: Link) -> bool:
    """Whether two links reach one Redis. It writes to the second only if the first takes no writes."""
    key = _probe_key()
    try:
        await first.evaluate(_CLAIM, [key], "")
    except InstanceError:
        if first.fault:
            raise
        first, second = second, first
        await first.evaluate(_CLAIM, [key], "")
    try:
        return bool(await second.command("EXISTS", key))
    finally:
        await first.command("DEL", key)


async def aliases(links: list[Link]) -> dict[str, str]:
    """Map each address to the lowest other one that reaches the same Redis. One that fails is left out."""
    if len(links) < 2:
        return {}
    key = _probe_key()
    claims = (link.evaluate(_CLAIM, [key], link.address) for link in links)
    groups: dict[str, list[str]] = {}
    for link, winner in zip(links, await asyncio.gather(*claims, return_exceptions=True), strict=True):
        if not isinstance(winner, BaseException):
            groups.setdefault(winner.decode() if winner else link.address, []).append(link.address)
    claimed = (link.command("DEL", key) for link in links if link.address in groups)
    await asyncio.gather(*claimed, return_exceptions=True)
    return {address: min(group) for group in groups.values() for address in group if address != min(group)}


async def evicts_events(link: Link) -> bool:
    """Say whether the instance drops keys that never expire once it is full. Without INFO, none can tell."""
    try:
        lines = (await link.command("INFO", "memory")).split()
    except InstanceError:
        return False
    return b"maxmemory:0" not in lines and any(line.startswith(b"maxmemory_policy:allkeys") for line in lines)


async def clock_s(link: Link) -> float:
    """Return the instance's time, in seconds since 1970."""
    return float(await link.evaluate(_CLOCK, [_probe_key()])) / 1000
