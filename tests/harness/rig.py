"""Servers, walks and reshards inside the test's process, on real Redis processes, with no clock to wait for.

Each command opens a Coordinator of its own, so it knows no more than a new process would.
"""

import asyncio
import contextlib
import contextvars
import functools
from typing import NamedTuple

import pytest

from roshi.errors import ConfigError, UnavailableError
from roshi.events import Event, Window
from roshi.farm.coordinator import Coordinator
from roshi.farm.reports import status
from roshi.farm.settings import FarmSettings, Quorum
from roshi.pool.connections.address import parse_farm
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.pool import Pool
from roshi.pool.settings import PoolSettings
from roshi.pool.topology import codec
from roshi.reshard import copier
from roshi.reshard.operation import Reshard, Timing
from roshi.reshard.plan import Options
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.walker.walk import walk
from tests.harness.reusable import Reusable

NAMES = ("a1", "a2", "a3", "b1", "c1", "d1", "spare")
#: Surveys run when a test or a failure asks for one, and nothing pauses before it tries again.
_CLOCKS = {
    "roshi.pool.pool.POLL_INTERVAL_S": 3600,
    "roshi.pool.pool.MIN_SURVEY_GAP_S": 0,
    "roshi.pool.topology.survey.WAIT_S": 10,
    "roshi.farm.writing.tallies.JOINING_GRACE_S": 0,
}
#: A small read takes the optimistic attempt and the plain fence, and a large one the scripts.
_FEW_EVENTS, _EVERY_EVENT = 32, 10**6

#: A fifth of a history's time would go to decoding the same few records again.
_decode = functools.lru_cache(1_000)(codec.decode)
_hook = contextvars.ContextVar("hook", default=None)


class Crash(Exception):
    """Raised at a point, it ends the mover there."""


class Objection(ConfigError):
    """What --force would overrule."""


def spell(clusters):
    """The farm string of some lists of instances."""
    return clusters if isinstance(clusters, str) else ";".join(",".join(map(str, c)) for c in clusters)


class Answer(NamedTuple):
    """`events` maps each key that could be read to {member: score}."""

    events: dict[bytes, dict[bytes, float]]
    degraded: bool


class Server:
    """What `roshi serve` runs, less HTTP."""

    def __init__(self, coordinator):
        self.coordinator = coordinator

    async def write(self, events, deleted=False):
        await _hear_of_closed_connections()
        await self.coordinator.writer.write([Event(*event) for event in events], deleted)

    async def read(self, keys):
        await _hear_of_closed_connections()
        try:
            for limit in (_FEW_EVENTS, _EVERY_EVENT):
                pages, degraded, _ = await self.coordinator.reader.select(list(keys), Window(), 0, limit)
                if all(len(page) < limit for page in pages.values()):
                    break
        except UnavailableError:
            return Answer({}, True)
        return Answer({key: {e.member: e.score for e in page} for key, page in pages.items()}, degraded)

    async def survey(self):
        """What a second or two of its polling does. It also waits for the slower replicas' writes."""
        await _hear_of_closed_connections()
        pool, before = self.coordinator.pool, False
        while pool.known is not before:  # a survey that learns of a new epoch does no more than that
            before = pool.known
            await pool.refresh()

    async def reconnect(self):
        """Waits for its probes to reach the instances that are back."""
        await self.survey()  # a connection that was refused may not have said so yet
        async with asyncio.timeout(20):
            while any(
                node.requests.fault or node.writes.fault or node.bulk.fault
                for node in self.coordinator.pool.nodes.values()
            ):
                await asyncio.sleep(0.002)
        await self.survey()

    async def status(self):
        return await status.report(self.coordinator.routes)

    async def lost(self):
        """The names of the instances that its status shows as having lost state."""
        return {i.name for cluster in (await self.status()).clusters for i in cluster.instances if i.emptied}


async def _hear_of_closed_connections():
    """Or the next call would fail on a connection that a fault has closed, and show nothing."""
    for _ in range(3):
        await asyncio.sleep(0)


class Rig:
    """Its instances are attributes, as in `rig.a1`. Use `async with rig.fresh()` for each history."""

    def __init__(self, lab):
        started = lab.clusters(len(NAMES)).instances
        self.instances = [Reusable(instance, name) for instance, name in zip(started, NAMES, strict=True)]
        for instance in self.instances:
            setattr(self, instance.name, instance)
            lab.callback(instance.close)

    def peers(self, clusters):
        """The further clusters of a farm that has so many: one instance each."""
        return [[self.b1], [self.c1]][: clusters - 1]

    @contextlib.asynccontextmanager
    async def fresh(self):
        for instance in self.instances:
            instance.reset()
        with pytest.MonkeyPatch.context() as patch:
            for name, seconds in _CLOCKS.items():
                patch.setattr(name, seconds)
            _expose_points(patch)
            patch.setattr(codec, "decode", _decode)
            async with contextlib.AsyncExitStack() as self._servers:
                yield self

    async def serve(self, farm, *, init=True, **settings):
        """It runs until the history ends."""
        coordinator = _coordinator(farm, bootstrap=init, keep_looking=True, **settings)
        return Server(await self._servers.enter_async_context(coordinator))

    @contextlib.asynccontextmanager
    async def process(self, farm, *, init=False, **settings):
        """One that ends with the block, as a command does."""
        async with _coordinator(farm, bootstrap=init, **settings) as coordinator:
            yield Server(coordinator)

    async def walk(self, farm, *, once=True, **settings):
        """`roshi walk --once`, or one pass of the daemon. Returns its summary."""
        async with self.process(farm, **settings) as walker:
            return await self.walk_in(walker, once=once)

    async def walk_in(self, process, *, once=True):
        return await walk(process.coordinator, Pace(), Progress(), accept_loss=once)

    async def reshard(
        self, farm, to=None, *, at=None, abort=False, accept_loss=False, force=False, timeout_s=10, **options
    ):
        """`roshi reshard --yes`. The coroutine function `at` is awaited at every point, with its step.

        A point comes before the mover writes a step to an instance, and before it compares some copies
        and deletes them. The step of the latter is "delete", and the last write's is "end".
        """
        wished = Options(parse_farm(spell(to)) if to else None, **options)
        mover = _coordinator(farm, bootstrap=False, timeout_s=timeout_s)
        if wished.target:
            mover.pool.expect(wished.target)
        async with mover:
            operation = await Reshard.prepare(mover, wished, abort=abort, accept_loss=accept_loss)
            if operation is None:
                return None
            if operation.objections and not force:
                raise Objection("; ".join(operation.objections))
            token = _hook.set(at)
            try:
                await operation.run(Pace(), Progress(), Timing(retry_s=0, closing_s=0))
            finally:
                _hook.reset(token)
            return operation

    async def reshard_until(self, step, farm, to=None, **options):
        """The mover dies as it is about to write a step for the first time, or to "delete"."""

        async def die(reached):
            if reached == step:
                raise Crash

        with pytest.raises(Crash):
            await self.reshard(farm, to, at=die, **options)


def _coordinator(
    farm,
    *,
    bootstrap,
    keep_looking=False,
    repairs=False,
    quorum="51%",
    timeout_s=10,
    strategy=None,
    cache_bytes=0,
    **pool,
):
    """Without `repairs`, only the commands under test move any data."""
    settings = FarmSettings(
        Quorum(quorum),
        strategy or FarmSettings.read_strategy,
        repair_strategy="AllRepairs" if repairs else "NoRepairs",
        cache_bytes=cache_bytes,
    )
    pool_settings = PoolSettings(parse_farm(spell(farm)), connection=ConnectionSettings(timeout_s), **pool)
    return Coordinator(pool_settings, settings, bootstrap=bootstrap, keep_looking=keep_looking)


def _expose_points(patch):
    """Only the mover's own task has a hook, so what surveys write is no point."""
    offer, hand_over = Pool.offer, copier.hand_over

    async def reach(step):
        if hook := _hook.get():
            token = _hook.set(None)
            try:
                await hook(step)
            finally:
                _hook.reset(token)

    async def hooked_offer(pool, topology, instance):
        if topology.epoch > pool.topology.epoch or instance.address not in topology.instances:
            await reach(str(topology.change.step) if topology.change else "end")
        return await offer(pool, topology, instance)

    async def hooked_hand_over(*arguments, **options):
        await reach("delete")
        return await hand_over(*arguments, **options)

    patch.setattr(Pool, "offer", hooked_offer)
    patch.setattr(copier, "hand_over", hooked_hand_over)
