"""A farm with a running server, on which one scenario's reshard runs under writes."""

import json
from typing import NamedTuple

from roshi.errors import UnavailableError
from tests.matrix.oracle import Oracle, Wrong
from tests.matrix.scenarios import HOT_KEYS, KEYS

#: How commands say that acknowledged writes are lost, and that reads will not be flagged for it.
_WORDS_OF_LOSS = ("is gone",)


class Point(NamedTuple):
    """All that a mover leaves if it dies just before a `step`. A state is each instance's snapshot, by name.

    `earlier` has a state from before each round of writes. The server has surveyed since each of them,
    which a rollback needs, because the loss of a crash's last second cannot be noticed.
    """

    step: str
    state: dict
    earlier: list[dict]
    oracle: Oracle
    rounds: int


class Story:
    def __init__(self, rig, scenario):
        self.rig, self.scenario, self.oracle = rig, scenario, Oracle()
        self.named = {name: getattr(rig, name) for cluster in scenario.everyone for name in cluster}
        self.pins, self.seeds = scenario.pins or {}, self.farm(scenario.everyone)
        self.earlier, self.may_hold_strays, self._rounds = [], (), 0

    def farm(self, shape):
        def entry(name):
            return f"{self.named[name].address}?name={name}{'&weight=0' * (name in self.scenario.weightless)}"

        return [list(map(entry, cluster)) for cluster in shape]

    def contents(self):
        return {name: instance.sets() for name, instance in self.named.items() if instance.alive}

    def record(self):
        """The newest topology that a living instance stores."""
        stored = filter(None, (instance.record() for instance in self.named.values() if instance.alive))
        return max(map(json.loads, stored), key=lambda record: record["epoch"], default=None)

    def point(self, step):
        return Point(step, self._state(), list(self.earlier), self.oracle.copy(), self._rounds)

    def _state(self):
        return {name: instance.snapshot() for name, instance in self.named.items()}

    async def play(self, at):
        """From empty instances to the reshard's end. `at` is awaited at each point, and may return True
        to end the rounds of writes, of which there is one before each step.
        """
        self.server = await self.rig.serve(self.farm(self.scenario.before))
        await self._write_round(KEYS)
        await self._pass_time(KEYS)
        if self.scenario.abort:
            await self.rig.reshard_until("end", self.seeds, self.farm(self.scenario.after))
        last_step, quiet = None, False

        async def at_point(step):
            nonlocal last_step, quiet
            if not quiet:
                if step != last_step:
                    await self._pass_time(HOT_KEYS)
                last_step, quiet = step, await at(step)

        await self.reshard(at=at_point)
        await at_point("done")

    async def skip_to(self, point):
        """Much quicker than playing. The server starts earlier, so that it knows no more than it did then."""
        self.earlier, self.oracle, self._rounds = point.earlier, point.oracle.copy(), point.rounds
        for name, snapshot in point.earlier[-1].items():
            self.named[name].load(snapshot)
        self.server = await self.rig.serve(self.farm(self.scenario.before))
        for name, snapshot in point.state.items():
            self.named[name].load(snapshot)

    async def write(self, keys, server=None):
        """Adds two members to each key, and deletes an earlier one. Returns whether all succeeded."""
        n = self._rounds = self._rounds + 1
        inserts = [(key, n, b"%s%d" % (kind, n)) for key in keys for kind in (b"kept", b"doomed")]
        deletes = [(key, n - 1, b"doomed%d" % (n - 1)) for key in keys]
        succeeded = True
        for events, deleted in ((inserts, False), (deletes, True)):
            try:
                await (server or self.server).write(events, deleted)
            except UnavailableError:
                self.oracle.wrote(events, deleted, succeeded := False)
            else:
                self.oracle.wrote(events, deleted, True)
        return succeeded

    async def _write_round(self, keys):
        if not await self.write(keys):
            raise Wrong("a write failed before any fault")
        await self.server.survey()

    async def _pass_time(self, keys):
        self.earlier.append(self._state())
        await self._write_round(keys)

    async def read(self, server, when):
        """Returns whether nothing was flagged. After a flag, which covers all keys, each is read alone."""
        whole = await server.read(KEYS)
        for answer in [await server.read([key]) for key in whole.events] if whole.degraded else [whole]:
            self.oracle.check_read(*answer, when)
        return not whole.degraded and len(whole.events) == len(KEYS)

    async def command(self, target=None, **options):
        """`roshi reshard`, to a shape."""
        wish = {"to": self.farm(target), "pins": self.pins} if target else {}
        if operation := await self.rig.reshard(self.seeds, **wish, **options):
            self._hear(operation.warnings)

    async def reshard(self, **options):
        """The scenario's own command. An abort that is stored is resumed without --abort, as status says."""
        if self.scenario.abort:
            change = (self.record() or {}).get("change") or {}
            await self.command(None, abort=not change.get("aborting"), **options)
        else:
            await self.command(self.scenario.goal, **options)

    async def walk(self, process, *, once=True):
        summary = await self.rig.walk_in(process, once=once)
        self._hear(summary.warnings)
        return summary

    def _hear(self, warnings):
        self.oracle.loss_was_told |= any(words in warning for warning in warnings for words in _WORDS_OF_LOSS)

    async def assert_health(self):
        """After one `roshi walk --once`."""
        goal = self.scenario.goal
        async with self.rig.process(self.farm(goal)) as process:
            if (summary := await self.walk(process)).unreachable:
                raise Wrong(f"the last walk could not check {summary.unreachable}")
            if not (await self.read(process, "at the end") and await self.write(KEYS[:1], process)):
                raise Wrong("at the end, a read is flagged or a write fails")
            if ill := [a for a, node in process.coordinator.pool.nodes.items() if node.lost or node.problem]:
                raise Wrong(f"at the end, {ill} are not healthy")
        await self.read(self.server, "at the end, on the old server")
        record = self.record()
        addresses = {frozenset(i["address"] for i in c["instances"]) for c in record["layout"]["clusters"]}
        wanted = {frozenset(self.named[name].address for name in cluster) for cluster in goal}
        if record["change"] or addresses != wanted or len(record["layout"]["pinned"]) != len(self.pins):
            raise Wrong(f"the farm has not reached {goal}: {record}")
        self.oracle.check_data(self.contents(), record["layout"], self.may_hold_strays)
