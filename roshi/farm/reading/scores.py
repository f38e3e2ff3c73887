"""The scores of given members. The time does not grow with their keys."""

from functools import partial
from math import inf

from roshi.cluster.reads import Cutoffs, ScoresQuery
from roshi.events import FLOOR
from roshi.farm.reading.merging import true_states, versions_in
from roshi.farm.reading.read import Read
from roshi.farm.repair.disputes import Slot, States, differing, lookups, with_floors

#: More pairs than this are sorted into lookups a part at a time, so that other requests have their turn.
MAX_PAIRS_PER_WAVE = 10_000


async def scores(read: Read, pairs: list[Slot]) -> list[float | None]:
    """Return each pair's score, or None if its member is absent or deleted, or its key is unavailable."""
    found: list[float | None] = []
    for at in range(0, len(pairs), MAX_PAIRS_PER_WAVE):
        wave = pairs[at : at + MAX_PAIRS_PER_WAVE]
        found += live_scores(wave, await states_of(read, wave), read.cutoffs)
    if read.unavailable:
        return [None if key in read.unavailable else s for (key, _), s in zip(pairs, found, strict=True)]
    return found


def live_scores(pairs: list[Slot], states: States, cutoffs: Cutoffs) -> list[float | None]:
    """Return each pair's score, or None unless its member is live, and above its key's floor and cutoff."""
    found: list[float | None] = []
    for key, member in pairs:
        state, floor = states.get((key, member)), states.get((key, FLOOR))
        if state is None or state.deleted or state.score <= cutoffs.get(key, -inf):
            found.append(None)
        else:
            found.append(None if floor and state.score <= floor.score else state.score)
    return found


async def states_of(read: Read, pairs: list[Slot]) -> States:
    """Return each pair's state, tombstones included. Floors are not applied, but go into `read.cutoffs`."""
    states: States = {}
    expired = read.routes.current().expiries(read.keys)
    for members in lookups(set(pairs)):
        query = partial(ScoresQuery, with_floors(members), expired)
        for answer in await read.ask(read.split(list(members)), query):
            versions = versions_in(answer)
            if len(versions) > 1:
                read.repairs.request(differing(versions, expired))
            states |= true_states(read, versions)
    return states
