"""What a write may store: the reserved member, and the policies' limits on scores. No I/O."""

from collections.abc import Callable

from roshi.errors import InputError
from roshi.events import FLOOR, UNITS_PER_SECOND, Event, plain_score
from roshi.pool.topology.policies import Policies, Policy
from roshi.support.text import duration, quoted

#: A time in the next finer unit is at least this many times as high.
_MIN_FACTOR_OF_UNITS = 500


def refuse_reserved(events: list[Event]) -> None:
    for event in events:
        if event[2] == FLOOR:
            raise InputError(f"event {events.index(event)}: this member is reserved for the floor of a key")


def likely_unit(score: float, now_s: float) -> str | None:
    """Return the unit in which a score is a time of these decades, if there is one."""
    units = (*UNITS_PER_SECOND.items(), ("ns", 10**9))
    return next((unit for unit, per_s in units if 0.5 < score / per_s / now_s < 2), None)


def _wrong_unit(score: float, policy: Policy, now_s: float) -> str | None:
    likely = likely_unit(score, now_s) or policy.unit
    return (
        None
        if likely == policy.unit
        else f"it looks like a time in {likely}, and these keys take {policy.unit}"
    )


def too_far_ahead(
    events: list[Event], policies: Policies, now_s: float, *, inserts: bool
) -> tuple[int, str] | None:
    """Return the index of the first event whose score its key's policy refuses, and why.

    A max age refuses an insert in a finer unit than its own, which would never expire. It takes such a
    delete, so that an event which was stored before the policy can still be removed.
    """
    for index, (key, score, _) in enumerate(events if policies else ()):
        policy = policies.find(key)
        if (ceiling := policy.ceiling(now_s)) is not None and score > ceiling:
            cause = _wrong_unit(score, policy, now_s) or "the clock that gave it may be wrong"
            return index, (
                f"score {plain_score(score)} is more than {duration(policy.max_ahead_s or 0)} ahead of now, "
                f"which the policy for {quoted(policy.prefix)} refuses (--max-ahead): {cause}"
            )
        is_far_ahead = score > _MIN_FACTOR_OF_UNITS * now_s * UNITS_PER_SECOND[policy.unit]
        if is_far_ahead and inserts and policy.max_age_s and (unit := _wrong_unit(score, policy, now_s)):
            return index, (
                f"score {plain_score(score)} would never expire under the policy for "
                f"{quoted(policy.prefix)} (--max-age): {unit} (--unit)"
            )
    return None


def first_expired(events: list[Event], policies: Policies, now_s: float) -> tuple[int, str] | None:
    """Return the index of the first event that its key's policy would not store, and why."""
    for index, (key, score, _) in enumerate(events if policies else ()):
        policy = policies.find(key)
        if (expiry := policy.expiry(now_s)) is not None and score <= expiry:
            cause = _wrong_unit(score, policy, now_s)
            return index, (
                f"score {plain_score(score)} is older than the {duration(policy.max_age_s or 0)} that the "
                f"policy for {quoted(policy.prefix)} keeps (--max-age){f': {cause}' if cause else ''}"
            )
    return None


def unexpired(events: list[Event], policies: Policies, now_s: Callable[[], float]) -> list[Event]:
    if not policies:
        return events
    expiries = policies.expiries({event.key for event in events}, now_s())
    return [event for event in events if event.key not in expiries or event.score > expiries[event.key]]


def unexpired_entries(entries: list[str | bytes], expiry: float | None) -> list[str | bytes]:
    """Leave out the expired ones among a key's entries, which are score, member, score, member and so on."""
    if expiry is None:
        return entries
    pairs = zip(entries[::2], entries[1::2], strict=True)
    return [value for pair in pairs if float(pair[0]) > expiry for value in pair]
