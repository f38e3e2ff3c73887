"""The cells of the matrix. Their points come from the mover itself, by watching it run unharmed."""

import itertools
import random

from tests.matrix.mishap import CARRY_ON, FAULTS, RESUME, WALK, Cell, Mishap
from tests.matrix.scenarios import CLUSTER_COUNTS, OPERATIONS, scenario
from tests.matrix.story import Story


class Matrix:
    def __init__(self, rig, points):
        self._rig, self._points = rig, points

    @classmethod
    async def rehearse(cls, rig):
        pairs = (pair for pair in itertools.product(CLUSTER_COUNTS, OPERATIONS) if scenario(*pair))
        return cls(rig, {pair: await _rehearse(rig, scenario(*pair)) for pair in pairs})

    def cells(self):
        """Besides, a mover that carries on meets each fault just before it deletes."""
        return [
            Cell(*pair, number, point.step, role, fault, then)
            for pair, points in self._points.items()
            for (number, point), role, fault in itertools.product(
                enumerate(points), scenario(*pair).roles, FAULTS
            )
            for then in (RESUME, WALK, *[CARRY_ON] * (point.step == "delete"))
        ]

    async def play(self, cell, seed):
        """Raises if the cell fails. Returns what happened in it, as words to count."""
        async with self._rig.fresh():
            mishap = Mishap(self._rig, cell, random.Random(f"{seed} {cell}"))
            if cell.then == CARRY_ON:
                await mishap.play_into_the_fault()
            else:
                await mishap.skip_to(self._points[cell.clusters, cell.operation][cell.point])
                await mishap.strike()
            await mishap.recover()
            await mishap.assert_health()
            return mishap.happened


async def _rehearse(rig, found):
    """The last point, "done", follows the reshard's end."""
    points = []

    async def note(step):
        points.append(story.point(step))

    async with rig.fresh():
        story = Story(rig, found)
        await story.play(note)
        await story.assert_health()
    return points
