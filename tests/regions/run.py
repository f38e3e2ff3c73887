"""One seed: its faults in a random order, and then the checks."""

import asyncio
import random
import time
from contextlib import AsyncExitStack
from datetime import datetime
from typing import NamedTuple

from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.settings import PoolSettings
from tests.harness import faults
from tests.harness.waiting import eventually
from tests.regions.stage import EAST, OTHER, WEST, Stage
from tests.regions.writes import Writer, lacking, model, unfounded

BACKUP, RESTORES, CATCH_UP_S = "backup", 5, 40
#: East keeps its data through the loss of an instance, so that its backup must have all its writes.
SHAPES = {EAST: [(1, 1, 1), (2, 1, 1)], WEST: [(1,), (1, 1), (1, 1, 1), (2,)]}
#: Every third seed has journals that a cut overruns.
SMALL_JOURNAL = "32KiB"


class Result(NamedTuple):
    plan: str
    writes: int
    copies: int
    troubles: list


class _Play:
    def __init__(self, stage, chance):
        self.stage, self.chance, self.log, self.writers = stage, chance, [], {}

    async def writes_go_on(self, count=150):
        wanted = len(self.log) + count
        await eventually(lambda: len(self.log) >= wanted, CATCH_UP_S)

    async def pause(self, name):
        self.writers[name].allowed.clear()
        await eventually(lambda: self.writers[name].idle, CATCH_UP_S)

    async def caught_up(self, *sources):
        now = time.time()
        await eventually(lambda: min(map(self.stage.sure_at, sources)) > now, CATCH_UP_S)

    def victim(self, name):
        return self.chance.choice(self.stage.clusters[name].instances)

    async def cut_link(self):
        self.stage.ocean.cut()
        await self.writes_go_on(900)
        self.stage.ocean.mend()

    async def delay_link(self):
        self.stage.ocean.round_trip_s = self.chance.choice([0.02, 0.08, 0.2])

    async def kill_followers(self):
        for follower in (order := self.chance.sample([EAST, WEST, BACKUP], 3)):
            self.stage.kill(follower)
            await self.writes_go_on(self.chance.randrange(100))
        for follower in order:
            self.stage.start(follower)

    async def crash_instance(self):
        (victim := self.victim(EAST)).kill()
        await self.writes_go_on(400)
        victim.restart()

    async def lose_east_instance(self):
        await asyncio.to_thread(self.stage.walk, EAST)
        await self._lose(EAST, [self.victim(EAST)])

    async def lose_west_data(self):
        """One instance of each cluster, so some keys lose every replica and only east can bring them back."""
        await self._lose(WEST, [cluster[0] for cluster in self.stage.clusters[WEST]])

    async def _lose(self, name, victims):
        back_in_time = [faults.snapshot(victim) for victim in victims] if self.chance.random() < 0.5 else []
        await self.writes_go_on()
        if name == WEST:
            await self.pause(WEST)
            await self.caught_up(WEST)
        for roll_back in back_in_time:
            await asyncio.to_thread(roll_back)
        for victim in () if back_in_time else victims:
            victim.client.flushall()
        await eventually(lambda: all(victim.client.hget("roshi:topology", "emptied") for victim in victims))
        self.writers[name].allowed.set()
        await asyncio.to_thread(self.stage.walk, name, *(["--accept-loss"] if name == WEST else []))

    async def reshard(self):
        await asyncio.to_thread(self.stage.grow, self.chance.choice([EAST, WEST]))


FAULTS = [
    _Play.cut_link,
    _Play.delay_link,
    _Play.kill_followers,
    _Play.kill_followers,
    _Play.crash_instance,
    _Play.lose_east_instance,
    _Play.lose_west_data,
    _Play.reshard,
]


def run(lab, seed, env=None, only=None):
    """`env` is for the commands under test, and `only` names the faults."""
    chance = random.Random(seed)
    shapes = {name: options[seed % len(options)] for name, options in SHAPES.items()}
    order = [fault for fault in chance.sample(FAULTS, len(FAULTS)) if not only or fault.__name__ in only]
    play = _Play(Stage(lab, shapes, None if seed % 3 else SMALL_JOURNAL, env), chance)
    troubles = asyncio.run(_play(play, order)) + _check_restores(play)
    copies = sum(program.log.count("copying all keys") for _, program in play.stage.logs)
    troubles += [f"{name}: {program.log}" for name, program in play.stage.logs if "Traceback" in program.log]
    return Result(
        f"{shapes}: {', '.join(fault.__name__ for fault in order)}", len(play.log), copies, troubles
    )


async def _play(play, order):
    stage = play.stage
    async with AsyncExitStack() as stack:
        for name in OTHER:
            farm = Coordinator(PoolSettings(parse_farm(stage.farm(name))), FarmSettings(), bootstrap=False)
            chance = random.Random(play.chance.random())
            play.writers[name] = Writer(name, await stack.enter_async_context(farm), chance, play.log)
            stack.callback(asyncio.create_task(play.writers[name].run()).cancel)
        await play.writes_go_on()
        for follower in (*OTHER, BACKUP):
            stage.start(follower)
        await play.caught_up(*OTHER)
        for fault in order:
            await play.writes_go_on()
            await fault(play)
        await play.writes_go_on()
        for name in OTHER:
            await play.pause(name)
    await play.caught_up(*OTHER)
    for name in OTHER:  # a quorum has each write, and the walk brings it to the other replicas
        await asyncio.to_thread(stage.walk, name)
    troubles, expected = [], model(play.log)
    for name in OTHER:
        for held in stage.contents(name):
            if differing := sorted(held.items() ^ expected.items()):
                troubles.append(f"{name} differs from the model in {len(differing)}, such as {differing[:4]}")
    heads = stage.journal_heads()
    await play.caught_up(*OTHER)
    return troubles + ["the farms have not fallen silent"] * (stage.journal_heads() != heads)


def _check_restores(play):
    stage, troubles = play.stage, []
    if code := stage.followers[BACKUP].stop():
        troubles.append(f"the backup ended with {code}")
    stage.command(EAST, "backup", stage.backups, "--once")
    if stage.restore()[1] != model(play.log):
        troubles.append("the newest checkpoint differs from the model")
    spans = [(_seconds(span["from"]), _seconds(span["to"])) for span in stage.spans()]
    for first, last in play.chance.choices(spans, [b - a + 0.1 for a, b in spans], k=RESTORES):
        as_of = f"{play.chance.uniform(first, last):.3f}"
        said, held = stage.restore("--as-of", as_of)
        began, ended = _seconds(said["began"]), _seconds(said["ended"])
        owed = [write for write in play.log if write.farm == EAST and write.acknowledged_at < began]
        for what, found in (
            ("lacks", lacking(held, owed)),
            ("is ahead in", unfounded(held, [write for write in play.log if write.sent_at <= ended])),
            ("ended later, at", [ended] * (ended > float(as_of))),
        ):
            troubles += [f"the restore as of {as_of} {what} {found[:4]}"] * bool(found)
    return troubles


def _seconds(text):
    return datetime.fromisoformat(text).timestamp()
