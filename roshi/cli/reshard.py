"""`roshi reshard`."""

import asyncio
import logging
import os
import sys
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from roshi.cli.console import StoppedError, console, print_json, run, warn
from roshi.cli.options import HASH_HELP, Connection, Group, Json, KeysPerSecond, Redis, WriteQuorum
from roshi.cli.progress import showing
from roshi.errors import BusyError, ConfigError, RoshiError, UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.placement.layout import MODULO
from roshi.pool.settings import PoolSettings
from roshi.reshard import preflight
from roshi.reshard.mover import Mover
from roshi.reshard.plan import Plan, Wish, dead_addresses, make_plan, zone_risk
from roshi.text import quoted
from roshi.walker.scan import Pace

DEFAULT_KEYS_PER_S = 5_000


def _wish(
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
) -> Wish:
    pins = {}
    for text in pin or ():
        key, equals, names = text.rpartition("=")
        if not (equals and names):
            raise ConfigError(f"--pin takes KEY=INSTANCE[,INSTANCE...], not {quoted(text)}")
        pins[os.fsencode(key)] = [name.strip() for name in names.split(",")]
    unpins = tuple(map(os.fsencode, unpin or ()))
    names_of_dead = tuple(name.strip() for text in dead or () for name in text.split(","))
    return Wish(parse_farm(to) if to else None, pins=pins, unpins=unpins, dead=names_of_dead, compact=compact)


@dataclass(frozen=True)
class _Manner:
    dry_run: Annotated[bool, Option("--dry-run", help="Show the plan and stop.")] = False
    yes: Annotated[bool, Option("--yes", help="Do not ask.")] = False
    abort: Annotated[bool, Option("--abort", help="Undo the reshard that is under way.")] = False
    force: Annotated[bool, Option("--force", help="Go ahead despite objections, such as to zones.")] = False
    rate: KeysPerSecond = DEFAULT_KEYS_PER_S
    svg: Annotated[Path | None, Option(help="Save the plan as a picture.")] = None
    json: Json = False


def reshard(
    *,
    redis: Redis,
    wish: Annotated[Wish, Group(_wish)],
    sharding: Annotated[
        str | None,
        Option(
            help="Change to slicing, ring or partitions. modulo says that the farm is the original's.",
            allow_from_autoenv=False,
        ),
    ] = None,
    max_size: Annotated[
        int | None, Option(help="Change the most events of a key.", allow_from_autoenv=False)
    ] = None,
    hash: Annotated[str | None, Option(help=HASH_HELP, allow_from_autoenv=False)] = None,  # noqa: A002 - it names the flag
    manner: Annotated[_Manner, Group(_Manner)],
    quorum: WriteQuorum,
    connection: Connection,
) -> None:
    """Change the farm's shape while it serves. Run it again to resume after a crash.

    --sharding, --hash and --max-size are not read from the environment, where they describe the
    farm as it was founded.
    """
    pool = PoolSettings(parse_farm(redis), sharding, hash, max_size, connection)
    wish = replace(wish, sharding=None if pool.sharding == MODULO else pool.sharding, max_size=max_size)
    logging.getLogger("roshi.topology").disabled = True  # here the settings are meant to differ

    async def work() -> dict[str, Any]:
        farm = Coordinator(pool, FarmSettings(quorum), bootstrap=False)
        if wish.target:
            farm.pool.dialer.learn(wish.target)
        async with farm:
            return await _reshard(farm, wish, manner)

    result = run(work())
    if manner.json:
        print_json(result)
    elif "seconds" in result:
        print(f"{result['state']}: {result['keys_moved']:,} keys moved in {result['seconds']:.1f} s")
    else:
        print({"planned": "dry run: nothing was changed"}.get(result["state"], result["state"]))


async def _reshard(farm: Coordinator, wish: Wish, manner: _Manner) -> dict[str, Any]:
    from roshi.cli import planview

    topology, pace = farm.pool.topology, Pace(manner.rate)
    change = topology.change
    plan = _plan(farm, wish, manner)
    if plan is None:
        return {"state": "no reshard is under way" if manner.abort else "nothing to change"}
    result: dict[str, Any] = {"plan": planview.describe(plan)}
    if not manner.json:
        planview.show(plan, console())
    if manner.svg:
        planview.save_svg(plan, manner.svg)
    if not change:
        await _vet(farm, plan, wish, manner)
    if manner.dry_run:
        return result | {"state": "planned"}
    if not manner.yes:
        await _confirm("Go back?" if manner.abort else "Resume?" if change else "Go ahead?")
    started = time.monotonic()
    with showing() as progress:
        mover = Mover(farm.routes, topology, pace, progress)
        try:
            await (
                mover.abort(plan.dead)
                if manner.abort
                else mover.resume(plan.dead)
                if change
                else mover.start(plan)
            )
        except (UnavailableError, asyncio.CancelledError) as error:
            cause = str(error) or "stopped"
            raise RoshiError(f"{cause}; run the same command to resume, or add --abort to go back") from None
    figures = {"keys_moved": mover.keys_moved, "seconds": round(time.monotonic() - started, 3)}
    return (
        result | {"state": "aborted" if manner.abort else "done", "epoch": farm.pool.topology.epoch} | figures
    )


def _plan(farm: Coordinator, wish: Wish, manner: _Manner) -> Plan | None:
    """What this run will do, or None if there is nothing."""
    topology = farm.pool.topology
    if (change := topology.change) is None:
        plan = None if manner.abort else make_plan(topology.layout, wish)
        return None if plan is None or plan.empty else plan
    dead = dead_addresses(
        [instance for layout in topology.layouts for instance in layout.instances], wish.dead
    )
    if manner.abort:
        return Plan(change.target, topology.layout, dead)
    plan = make_plan(topology.layout, wish)
    if plan.after.unordered() != change.target.unordered():
        raise BusyError("a reshard to another target is under way: run its command again, or pass --abort")
    return replace(plan, dead=dead)


async def _vet(farm: Coordinator, plan: Plan, wish: Wish, manner: _Manner) -> None:
    risk = zone_risk(plan.after, farm.settings.quorum)
    objections = [*filter(None, [risk]), *await preflight.check(farm.pool, plan, wish.target)]
    if objections and not manner.force:
        raise ConfigError(f"refused: {objections[0]} (--force goes ahead anyway)")
    for objection in objections:
        warn(objection)


async def _confirm(question: str) -> None:
    """Asks from a thread of its own, so that the connections stay alive and Ctrl-C is heard."""
    loop = asyncio.get_running_loop()
    answer: asyncio.Future[bytes] = loop.create_future()

    def listen() -> None:
        loop.call_soon_threadsafe(answer.set_result, os.read(sys.stdin.fileno(), 100))

    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    threading.Thread(target=listen, daemon=True).start()
    if (await answer).strip().lower() not in (b"y", b"yes"):
        raise StoppedError("not confirmed, so nothing was changed (--yes skips the question)")
