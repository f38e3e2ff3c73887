"""`roshi reshard` changes a farm's shape while it serves."""

import asyncio
import logging
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from roshi.cli.common.consent import Force, Yes, confirm, overrule
from roshi.cli.common.console import console, print_json, warn
from roshi.cli.common.groups import Group, Json
from roshi.cli.common.options import HASH_HELP, Connection, KeysPerSecond, Redis, WriteQuorum
from roshi.cli.common.progress import showing
from roshi.errors import ConfigError, RoshiError, UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.placement.layout import MODULO
from roshi.pool.settings import PoolSettings, parse_max_size
from roshi.pool.topology.record import Topology
from roshi.reshard.decision import RunKind
from roshi.reshard.operation import Reshard
from roshi.reshard.plan import Options, dead_addresses, make_plan
from roshi.scanning.pace import Pace
from roshi.support.text import plural, quoted

DEFAULT_KEYS_PER_S = 5_000
_QUESTIONS = {RunKind.ABORT: "Go back?", RunKind.RESUME: "Resume?"}


def _options(
    to: Annotated[
        str | None, Option(help="The farm string wanted. [default: the instances there are]")
    ] = None,
    pin: Annotated[
        list[str] | None, Option(help="KEY=INSTANCE[,INSTANCE...]: give a hot key its own slice. Repeatable.")
    ] = None,
    unpin: Annotated[list[str] | None, Option(help="Return a pinned key to the map. Repeatable.")] = None,
    dead: Annotated[
        list[str] | None,
        Option(help="An instance that is gone for good: refill from other copies. Repeatable."),
    ] = None,
    compact: Annotated[bool, Option("--compact", help="Merge thin slices.")] = False,
) -> Options:
    pins = {}
    for text in pin or ():
        key, equals, names = text.rpartition("=")
        if not (equals and names):
            raise ConfigError(f"--pin takes KEY=INSTANCE[,INSTANCE...], not {quoted(text)}")
        pins[os.fsencode(key)] = [name.strip() for name in names.split(",")]
    unpins = tuple(map(os.fsencode, unpin or ()))
    names_of_dead = tuple(name.strip() for text in dead or () for name in text.split(","))
    return Options(
        parse_farm(to) if to else None, pins=pins, unpins=unpins, dead=names_of_dead, compact=compact
    )


@dataclass(frozen=True)
class _RunOptions:
    """How a reshard is run and shown. `Options` says what it changes."""

    dry_run: Annotated[bool, Option("--dry-run", help="Show the plan and stop.")] = False
    yes: Yes = False
    abort: Annotated[
        bool, Option("--abort", help="Undo the reshard that is under way.", allow_from_autoenv=False)
    ] = False
    force: Force = False
    accept_loss: Annotated[
        bool,
        Option(
            "--accept-loss", help="Go on without the keys that have no copy left.", allow_from_autoenv=False
        ),
    ] = False
    rate: KeysPerSecond = DEFAULT_KEYS_PER_S
    svg: Annotated[Path | None, Option(help="Save the plan as a picture.")] = None
    json: Json = False


async def reshard(
    *,
    redis: Redis,
    options: Annotated[Options, Group(_options)],
    sharding: Annotated[
        str | None,
        Option(
            help="Change to slicing, ring or partitions. modulo says that the farm is the original's.",
            allow_from_autoenv=False,
        ),
    ] = None,
    max_size: Annotated[
        str | None,
        Option(help="Change the most events of a key. `none` lifts the limit.", allow_from_autoenv=False),
    ] = None,
    hash: Annotated[str | None, Option(help=HASH_HELP, allow_from_autoenv=False)] = None,  # noqa: A002 - it names the flag
    how: Annotated[_RunOptions, Group(_RunOptions)],
    quorum: WriteQuorum,
    connection: Connection,
) -> None:
    """Change the farm's shape while it serves. Run it again to resume after a crash.

    --sharding, --hash and --max-size are not read from the environment, where they describe the
    farm as it was founded.
    """
    size = None if max_size is None else parse_max_size(max_size)
    pool = PoolSettings(parse_farm(redis), sharding, hash, size, connection)
    options = replace(options, sharding=None if pool.sharding == MODULO else pool.sharding, max_size=size)
    logging.getLogger("roshi.topology").disabled = True  # here the settings are meant to differ
    farm = Coordinator(pool, FarmSettings(quorum), bootstrap=False)
    if options.target:
        farm.pool.expect(options.target)
    async with farm:
        result = await _reshard(farm, options, how)
    if how.json:
        print_json(result)
    elif "seconds" in result:
        print(f"{result['state']}: {plural(result['keys_moved'], 'key')} moved in {result['seconds']:.1f} s")
    elif result["state"] == "planned":
        print("dry run: nothing was changed")
    else:
        print(result["state"])
    if share := result.get("degraded_share"):
        raise RoshiError(
            f"reads of {share:.1%} of the keys stay degraded: import a backup if you have one, "
            "and then run `roshi walk --accept-loss`"
        )


def _check_dead_names(topology: Topology, options: Options, abort: bool) -> None:
    """Refuse a --dead that names no member, unless the command has already done its work."""
    for name in options.dead:
        if name in topology.dead or dead_addresses(topology.listed, (name,)):
            continue
        known = ", ".join(dict.fromkeys(instance.name for instance in topology.listed))
        unknown = f"--dead {quoted(name)} is not in the farm. Its instances: {known}"
        if not _has_finished(topology, options, abort):
            raise ConfigError(unknown)
        warn(unknown)


def _has_finished(topology: Topology, options: Options, abort: bool) -> bool:
    if topology.change:
        return False
    return abort or (options.target is not None and make_plan(topology.layout, options).empty)


async def _reshard(farm: Coordinator, options: Options, how: _RunOptions) -> dict[str, Any]:
    from roshi.cli.changing import plan_view

    pace, quorum = Pace(how.rate), farm.settings.quorum
    _check_dead_names(farm.pool.topology, options, how.abort)
    operation = await Reshard.prepare(farm, options, abort=how.abort, accept_loss=how.accept_loss)
    if operation is None:
        return {"state": "no reshard is under way" if how.abort else "nothing to change"}
    serving = operation.topology.read_layouts[-1] if operation.aborting else None
    result: dict[str, Any] = {"plan": plan_view.describe(operation.plan, serving, quorum)}
    if not how.json:
        plan_view.show(operation.plan, console(), serving, quorum)
    if how.svg:
        plan_view.save_svg(operation.plan, how.svg, serving, quorum)
    overrule(operation.objections, how.force)
    if operation.lost_share:
        result["lost_share"] = operation.lost_share
        warn(f"up to {operation.lost_share:.1%} of the keys have no other copy, and are LOST")
    if how.dry_run:
        return result | {"state": "planned"}
    if not how.yes:
        await confirm(_QUESTIONS.get(operation.decision.kind, "Go ahead?"))
    started = time.monotonic()
    try:
        with showing() as progress:
            await operation.run(pace, progress)
    except (UnavailableError, asyncio.CancelledError) as error:
        cause = str(error) or "stopped"
        if operation.aborting:
            raise RoshiError(f"{cause}; run the same command to finish the abort") from None
        raise RoshiError(f"{cause}; run the same command to resume, or add --abort to go back") from None
    finally:
        for warning in operation.warnings:
            warn(warning)
    return result | {
        "state": "aborted" if operation.aborting else "done",
        "epoch": farm.pool.topology.epoch,
        "keys_moved": operation.keys_moved,
        "seconds": round(time.monotonic() - started, 3),
        "closing_seconds": round(operation.closing_s, 3),
        "warnings": operation.warnings,
        "degraded_share": operation.degraded_share,
    }
