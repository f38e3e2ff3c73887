"""A clear looks at the data first, since a floor in the wrong unit would shut its key for good."""

from collections.abc import Mapping

from roshi.cluster.reads import NewestQuery
from roshi.errors import InputError, UnavailableError
from roshi.events import UNITS_PER_SECOND, plain_score, unit_of_time
from roshi.farm.reading.reader import Reader
from roshi.farm.routing.retry import explain
from roshi.pool.pool import Pool
from roshi.support.text import quoted

MAX_AHEAD_S = 365 * 24 * 3600
#: Redis reads one member of each key, which may be long, so a round trip takes only so many keys.
MAX_KEYS_PER_WAVE = 500


async def refuse_wrong_units(
    reader: Reader,
    pool: Pool,
    floors: Mapping[int, tuple[bytes, float]],
    *,
    noun: str = "item",
    flag: str = "force (--force)",
) -> None:
    """Raise InputError if a floor is over a year ahead of now, in the unit that its key's scores have.

    `floors` has the (key, score) items to check, by the number that an error is to call them by.
    The error puts `noun` before that number, and names the `flag` that overrules it.
    """
    latest_s = pool.latest_now_s() + MAX_AHEAD_S
    doubtful = {number: floor for number, floor in floors.items() if floor[1] > latest_s}
    newest = await _newest_scores(reader, list({key for key, _ in doubtful.values()}))
    for number, (key, score) in doubtful.items():
        policy = pool.topology.policies.find(key)
        if key in newest:
            unit = unit_of_time(newest[key])
            evidence = f"the newest score of {quoted(key)}, {plain_score(newest[key])}, is a time in {unit}"
        elif policy.max_age_s is not None:
            unit = policy.unit
            evidence = f"the policy for {quoted(key)} takes times in {unit}"
        else:
            continue
        if unit and score > latest_s * UNITS_PER_SECOND[unit]:
            given = unit_of_time(score)
            cause = f"looks like a time in {given}" if given and given != unit else "is over a year ahead"
            raise InputError(
                f"{noun} {number}: score {plain_score(score)} {cause}, but {evidence}, so the key would "
                f"ignore all later writes: give the score in {unit}, or overrule this with {flag}"
            )


async def _newest_scores(reader: Reader, keys: list[bytes]) -> dict[bytes, float]:
    """Return the highest score that a read quorum has for each of the keys that hold anything."""
    newest: dict[bytes, float] = {}
    for at in range(0, len(keys), MAX_KEYS_PER_WAVE):
        read = reader.quorum_source().read
        for query, replies in await read.ask(read.split(keys[at : at + MAX_KEYS_PER_WAVE]), NewestQuery):
            for reply in replies:
                for key, score in query.scores(reply).items():
                    newest[key] = max(score, newest.get(key, score))
        for key, errors in (read.unavailable | read.degraded).items():
            what = "a clear must see its key's scores first, or be forced: no read quorum"
            raise explain(UnavailableError, what, key, errors)
    return newest
