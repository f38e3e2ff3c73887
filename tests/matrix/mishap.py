"""One cell: a fault at one point of a reshard, and an operator who follows the docs from there."""

import contextlib
from typing import NamedTuple

from roshi.errors import RoshiError
from tests.matrix.oracle import Wrong
from tests.matrix.scenarios import HOT_KEYS, scenario
from tests.matrix.story import Story

FAULTS = ("wipe", "rollback", "swap", "full", "kill")
#: After the fault, the mover is run again; or a walk comes first; or the mover never stopped.
RESUME, WALK, CARRY_ON = "resume", "walk", "carry-on"


class Cell(NamedTuple):
    """`point` counts the mover's writes and deletions before the fault, and `step` names the next one."""

    clusters: int
    operation: str
    point: int
    step: str
    role: str
    fault: str
    then: str

    def __str__(self):
        return "/".join(map(str, self))


class Mishap(Story):
    """`rng` picks what the cell leaves open: the snapshot's age, the other half of a swap, the kind of walk,
    and whether the running server or a new process is the first to meet the fault.

    `happened` gathers words that say how hard the cell was.
    """

    def __init__(self, rig, cell, rng):
        super().__init__(rig, scenario(cell.clusters, cell.operation))
        self.cell, self.rng, self.happened = cell, rng, set()
        self.victim = self.named[rng.choice(self.scenario.roles[cell.role])]
        self._heal, self._writing = None, True

    async def play_into_the_fault(self):
        steps = []

        async def at(step):
            steps.append(step)
            if len(steps) > self.cell.point:
                await self.strike()
            return len(steps) > self.cell.point

        try:
            await self.play(at)
        except RoshiError:
            if len(steps) <= self.cell.point:
                raise
        if steps[self.cell.point :] != [self.cell.step]:
            raise Wrong(f"the mover took another way than in the rehearsal: {steps}")

    async def strike(self):
        victim = self.victim
        match self.cell.fault:
            case "wipe":
                victim.wipe()
            case "rollback":
                victim.restart_from(self.rng.choice(self.earlier)[victim.name])
                self.may_hold_strays = (victim.name,)
            case "swap":
                self._swap(self.rng.choice([other for other in self.named.values() if other is not victim]))
            case "full":
                victim.fill()
                self._heal = victim.make_room
            case "kill":
                victim.kill()
        self.oracle.struck(self.contents())
        if self.oracle.fault_destroyed_data:
            self.happened.add("the fault destroyed data")
        if self.rng.random() < 0.5 or self._only_the_server_knows():
            await self._use("just after the fault")

    def _only_the_server_knows(self):
        """A farm's sole instance has no peer to keep its counter, so a new process cannot notice its loss."""
        others = (instance for instance in self.named.values() if instance is not self.victim)
        return self.cell.fault in ("wipe", "rollback") and not any(
            other.record() and not other.ask(("HGET", "roshi:topology", "retired")) for other in others
        )

    def _swap(self, other):
        """A new instance that was still blank looks like a wiped member, and would take that one's writes.

        Swapping back by hand would strand those, so then none are sent, and the operator empties it again.
        """
        blank = [instance for instance in (self.victim, other) if not instance.record()]
        self.victim.swap_with(other)
        self._writing = not blank

        def swap_back():
            self.victim.swap_with(other)
            for instance in blank:
                instance.wipe()
            self._writing = True

        self._heal = swap_back

    async def _use(self, when):
        if not self._writing and self.oracle.loss_was_told:
            return  # the operator has accepted the loss of what is swapped away, where no member can see it
        if not await self.read(self.server, when):
            self.happened.add("a read was flagged")
        if self._writing and not await self.write(HOT_KEYS):
            self.happened.add("a write was refused")

    async def recover(self):
        if self.cell.then == WALK:
            with contextlib.suppress(RoshiError):
                async with self.rig.process(self.seeds) as walker:
                    await self.read(walker, "in a new process")
                    await self.walk(walker, once=self.rng.random() < 0.7)
            await self._use("after the walk")
        if self._heal:  # the operator first tries without mending anything, which must do no harm
            with contextlib.suppress(RoshiError):
                await self.reshard()
            await self._use("before the fault is mended")
            self._heal()
        if self.victim.alive:
            await self._accepting_loss_if_asked(self.reshard)
        else:
            await self._replace_the_dead()
        await self._use("after the reshard")

    async def _accepting_loss_if_asked(self, command, *arguments, **options):
        try:
            await command(*arguments, **options)
        except RoshiError as refusal:
            if "--accept-loss" not in str(refusal):
                raise
            if self.scenario.replicated or self._heal:
                raise Wrong(f"every key has another copy, and yet: {refusal}") from None
            await command(*arguments, accept_loss=True, **options)
            self.oracle.loss_was_told = True
            self.happened.add("--accept-loss was needed")

    async def _replace_the_dead(self):
        """The spare takes the victim's name, and its place wherever it has one."""
        dead, record = (self.victim.address,), self.record()
        self.named[self.victim.name] = self.rig.spare
        if record is None:  # it was the only instance, so nothing is left of the farm
            self.server, self.pins = await self.rig.serve(self.farm(self.scenario.goal)), {}
            self.oracle.loss_was_told = True
            return
        if self.scenario.abort and record["change"]:
            try:
                await self._accepting_loss_if_asked(self.reshard, dead=dead)
            except RoshiError as refusal:
                if "resume instead" not in str(refusal):
                    raise
                await self._accepting_loss_if_asked(self.command, self.scenario.after, dead=dead)
        await self._accepting_loss_if_asked(self.command, self.scenario.goal, dead=dead)
