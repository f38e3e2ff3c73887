"""A clear and a remove look at the data first, to see whether their scores are in the unit of their key's.

In the wrong unit, a floor would shut its key for good or erase nothing, and a range would hold
all events or none.
"""

from collections.abc import Mapping

from roshi.cluster.reads import NewestQuery
from roshi.errors import InputError, UnavailableError
from roshi.events import UNITS_PER_SECOND, Window, plain_score, unit_of_time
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
    files_unit: str | None = None,
) -> None:
    """Raise InputError if a floor is far ahead in the unit of its key's scores, or is in a coarser unit.

    `floors` has the (key, score) items to check, by the number that an error is to call them by.
    The error puts `noun` before that number, and names the `flag` that overrules it.
    A key that is still empty is taken to have `files_unit`, that of the events which come with the floors.
    """
    await _refuse_far_ahead(reader, pool, floors, noun, flag, files_unit)
    await _refuse_coarser(reader, floors, noun, flag)


async def refuse_range_in_wrong_unit(reader: Reader, key: bytes, window: Window) -> None:
    """Raise InputError if an end of the range is a time, and all of the key's events are in another unit."""
    ends = {"since": window.after, "until": window.before}
    given = {name: unit_of_time(end.score) for name, end in ends.items() if end is not None}
    if not any(given.values()):
        return
    newest = await _first_scores(reader, [key], Window())
    oldest = await _first_scores(reader, [key], Window(oldest_first=True))
    if key not in newest or key not in oldest:
        return
    unit = unit_of_time(newest[key])
    if unit is None or unit != unit_of_time(oldest[key]):
        return
    for name, given_unit in given.items():
        if given_unit not in (None, unit):
            raise InputError(
                f"{name} looks like a time in {given_unit}, but the scores of {quoted(key)} are times in "
                f"{unit}, so nothing was removed: give it in {unit} (--unit {unit})"
            )


async def _refuse_coarser(
    reader: Reader, floors: Mapping[int, tuple[bytes, float]], noun: str, flag: str
) -> None:
    """Raise if a floor is a time, and lies below all of its key's events because they are in a finer unit."""
    coarse = {number: floor for number, floor in floors.items() if unit_of_time(floor[1]) in ("s", "ms")}
    keys = list({key for key, _ in coarse.values()})
    oldest = await _first_scores(reader, keys, Window(oldest_first=True))
    for number, (key, score) in coarse.items():
        if key not in oldest or oldest[key] <= score:
            continue
        given, unit = unit_of_time(score), unit_of_time(oldest[key])
        if unit not in (None, given):
            raise InputError(
                f"{noun} {number}: score {plain_score(score)} looks like a time in {given}, but the oldest "
                f"score of {quoted(key)}, {plain_score(oldest[key])}, is a time in {unit}, so nothing would "
                f"be erased: give the score in {unit}, or overrule this with {flag}"
            )


async def _first_scores(reader: Reader, keys: list[bytes], window: Window) -> dict[bytes, float]:
    """Return the score of the first live event in the window's order, for each key that shows one."""
    first: dict[bytes, float] = {}
    for at in range(0, len(keys), MAX_KEYS_PER_WAVE):
        records, _, _ = await reader.select(keys[at : at + MAX_KEYS_PER_WAVE], window, 0, 1)
        first |= {key: events[0].score for key, events in records.items() if events}
    return first


async def _refuse_far_ahead(
    reader: Reader,
    pool: Pool,
    floors: Mapping[int, tuple[bytes, float]],
    noun: str,
    flag: str,
    files_unit: str | None,
) -> None:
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
            unit = files_unit
            evidence = f"the file's scores are times in {unit}"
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
