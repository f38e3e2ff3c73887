"""`roshi policy` sets, lists and removes the limits of the keys with a prefix."""

import os
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Annotated, Any

from typer import Argument, Option

from roshi.backup.retention import Retention
from roshi.cli.common.consent import Yes, confirm, overrule, refuse_pattern
from roshi.cli.common.console import print_json
from roshi.cli.common.groups import Group, Json
from roshi.cli.common.options import HASH_HELP, Connection, Redis
from roshi.cli.common.progress import showing
from roshi.errors import ConfigError
from roshi.events import UNITS_PER_SECOND
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.settings import PoolSettings, one_of, parse_max_size
from roshi.pool.topology.policies import Policies, Policy
from roshi.reshard import amend
from roshi.support.text import parse_duration, plural, printable, quoted

NONE = "none"
FARMS_OWN = "farm"
_LIMITS = ("max_size", "max_age_s", "max_ahead_s")


def _pool(
    redis: Redis,
    *,
    sharding: Annotated[str | None, Option(help="For the original's data: modulo.")] = None,
    hash: Annotated[str | None, Option(help=HASH_HELP)] = None,  # noqa: A002 - it names the flag
    connection: Connection,
) -> PoolSettings:
    return PoolSettings(parse_farm(redis), sharding, hash, None, connection)


def _limit(meaning: str) -> Any:
    """Make a limit's option. It ignores the environment, where ROSHI_MAX_SIZE describes the whole farm."""
    return Option(help=f"{meaning} `{NONE}` lifts the limit.", allow_from_autoenv=False)


Pool = Annotated[PoolSettings, Group(_pool)]
Prefix = Annotated[str, Argument(help='What the keys begin with; "" for all keys.')]


def _seconds(text: str, flag: str) -> float | None:
    return None if text == NONE else parse_duration(text, flag)


def _size(text: str) -> int | None:
    return None if text == FARMS_OWN else parse_max_size(text)


async def set_(
    prefix: Prefix,
    pool: Pool,
    max_size: Annotated[
        str | None, _limit(f"The most events of a key. `{FARMS_OWN}` leaves that to the farm.")
    ] = None,
    max_age: Annotated[str | None, _limit("How long events are kept, as in 30d.")] = None,
    max_ahead: Annotated[str | None, _limit("How far in the future a score may be, as in 1h.")] = None,
    unit: Annotated[
        str | None,
        Option(help="Scores are times since 1970 in s, ms or us. [default: s]", allow_from_autoenv=False),
    ] = None,
    yes: Yes = False,
    force: Annotated[
        bool, Option("--force", help="Go ahead although the unit looks wrong.", allow_from_autoenv=False)
    ] = False,
) -> None:
    """Set limits for the keys with a prefix.

    The limits that this prefix already has stay, unless you give them. A key follows only the
    policy with the longest prefix, so a new one must name each limit of the one it replaces.
    """
    limits: dict[str, Any] = {}
    if max_size is not None:
        limits["max_size"] = _size(max_size)
    if max_age is not None:
        limits["max_age_s"] = _seconds(max_age, "--max-age")
    if max_ahead is not None:
        limits["max_ahead_s"] = _seconds(max_ahead, "--max-ahead")
    if unit is not None:
        limits["unit"] = one_of(unit, [*UNITS_PER_SECOND], "unit")
    if not limits:
        raise ConfigError("give a limit: --max-size, --max-age or --max-ahead")
    if limits.get("max_age_s") == 0:
        raise ConfigError("--max-age must be above 0")
    refuse_pattern(prefix)
    raw = os.fsencode(prefix)

    def changed(policies: Policies) -> Policies:
        before = policies.find(raw)
        after = replace(before, **limits) if before.prefix == raw else _new_policy(raw, before, limits)
        return Policies([*policies, after])

    after = await _change(pool, raw, changed, yes=yes, force=force, always_ask=True)
    print(f"the policy for {quoted(raw)} is now: {after.find(raw)}")


async def remove(prefix: Prefix, pool: Pool, yes: Yes = False) -> None:
    """Remove a prefix's policy. Its keys then follow a shorter prefix's, or the farm's max size."""
    raw = os.fsencode(prefix)

    def changed(policies: Policies) -> Policies:
        if raw not in (prefixes := [policy.prefix for policy in policies]):
            known = ", ".join(map(quoted, prefixes)) or "none"
            raise ConfigError(f"there is no policy for {quoted(raw)}. The prefixes with one: {known}")
        return policies.without(raw)

    await _change(pool, raw, changed, yes=yes, force=True, always_ask=False)
    print(f"removed the policy for {quoted(raw)}")


async def _change(
    pool: PoolSettings,
    prefix: bytes,
    changed: Callable[[Policies], Policies],
    *,
    yes: bool,
    force: bool,
    always_ask: bool,
) -> Policies:
    async with Coordinator(pool, FarmSettings(repair_strategy="NoRepairs"), bootstrap=False) as farm:
        farm.pool.topology.require_stored("a policy")
        topology = await amend.require_quiet(farm.pool)
        if (after := changed(topology.policies.settled())) == topology.policies:
            return after
        effect = await amend.estimate(farm, prefix, after)
        print(
            f"{effect.removed / effect.events:.1%} of the events would go for good: "
            f"{effect.removed:,} of {effect.events:,}, in a sample of {plural(effect.keys, 'key')}"
            if effect.events
            else "no event would go: the sample found none that this policy applies to",
            flush=True,
        )
        # A sample easily misses the few large keys that a cap was raised for.
        tighter = Retention(topology.max_size, after)
        if threats := Retention.of(topology).losses(tighter, prefix, farm.pool.now_s()):
            print(f"all keys that it applies to would lose {' and '.join(threats)}", flush=True)
        if topology.policies.on_the_way_to(after, farm.pool.now_s()).lifting:
            print("the events that have already expired are removed first, and stay gone", flush=True)
        for other in after:
            if other.prefix != prefix and other.prefix.startswith(prefix):
                print(f"the keys under {quoted(other.prefix)} keep their own policy: {other}", flush=True)
        if effect.misread:
            overrule([f"most of these scores look like times in {effect.misread}: check --unit"], force)
        if not yes and (always_ask or effect.removed or threats):
            await confirm("Go ahead?")
        with showing() as progress:
            await amend.set_policies(farm.pool, topology, after, progress)
        return after


def _new_policy(prefix: bytes, followed: Policy, limits: dict[str, Any]) -> Policy:
    """Return a prefix's first policy. Each limit of the one that its keys have `followed` must be named."""
    unnamed = {name: getattr(followed, name) for name in _LIMITS if name not in limits}
    if any(value is not None for value in unnamed.values()):
        raise ConfigError(
            f"these keys follow the policy for {quoted(followed.prefix)}, and would inherit nothing from it: "
            f"to keep its limits, add {Policy(unit=followed.unit, **unnamed)}, or lift one with `{NONE}`"
        )
    return replace(Policy(prefix, unit=followed.unit), **limits)


async def list_(pool: Pool, json: Json = False) -> None:
    """Show the policies."""
    async with Coordinator(pool, FarmSettings(), bootstrap=False) as farm:
        policies = farm.pool.topology.policies
    if json:
        print_json([asdict(policy) | {"prefix": printable(policy.prefix)} for policy in policies])
    else:
        print("\n".join(f"{quoted(policy.prefix)}  {policy}" for policy in policies) or "no policies")


SUBCOMMANDS = {"set": set_, "list": list_, "remove": remove}
