"""Judges a history, and the data at its end. No I/O, and none of the product's code.

A member's state is (score, deleted), and the merge rule is the order of those tuples. States only
rise, so a read must show one that is no lower than the highest acknowledged before it started, and
that some write had sent before it ended. A write that was not acknowledged binds no read, and may
land at any later time. A clear, and a policy's age, act as a delete of every member of the key.

The only read that may be behind is one that says so.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from tests.chaos.history import EVERY_MEMBER, Count, Event, Groups, History, Lookup, Page, Read, Removed
from tests.harness.model import Model

LOST_WRITE = "lost write"
RETURNED_DELETE = "returned delete"
STALE_READ = "stale read"
NEVER_WRITTEN = "never written"
MALFORMED_PAGE = "malformed page"
WRONG_COUNT = "wrong count"
DIVERGED = "diverged replica"
MISPLACED = "misplaced set"
NOT_FREED = "entry not freed"

State = tuple[float, bool]
#: One instance's sorted sets, as {"key+": {member: score}}.
Sets = dict[str, dict[str, float]]
#: The state of a member that nobody has written, which is below every other.
_ABSENT: State = (-math.inf, True)


class Violation(NamedTuple):
    """`read` is None for what was found in the data at the end."""

    kind: str
    key: str
    member: str | None
    detail: str
    read: Read | None = None

    def __str__(self):
        where = f"read of server {self.read.server} at {self.read.span.start:.3f} s" if self.read else "end"
        return f"{self.kind}: {self.key} {self.member or ''}: {self.detail} ({where})"


class _Bounds(NamedTuple):
    """What one read may show of a member: any of the states `sent` that is no lower than `least`."""

    sent: list[State]
    least: State
    highest_delete: float

    @property
    def allowed(self) -> list[State]:
        return [state for state in self.sent if state >= self.least]


class Writes:
    """Each member's writes, as (state, when it was sent, when it was acknowledged)."""

    def __init__(self, history: History):
        self._policy = history.policy
        self._members = defaultdict(lambda: defaultdict(list))
        self._clears = defaultdict(list)
        for write in history.writes:
            times = (write.span.start, math.inf if write.error else write.span.end)
            for key, score, member in write.events:
                writes = self._clears[key] if member == EVERY_MEMBER else self._members[key][member]
                writes.append(((score, write.deleted), *times))
        for key in self._members:
            if (policy := history.policy(key)) and policy.floor is not None:
                self._clears[key].append(((policy.floor, True), *policy.span))

    def members(self, key: str) -> list[str]:
        return list(self._members.get(key, ()))

    def bounds(self, key: str, member: str, read: Read) -> _Bounds:
        start, end = -math.inf if read.degraded else read.span.start, read.span.end
        sent, least, highest_delete = [_ABSENT], _ABSENT, -math.inf
        for state, sent_at, acknowledged_at in self._members[key].get(member, []) + self._clears[key]:
            if sent_at <= end:
                sent.append(state)
                if acknowledged_at < start:
                    least = max(least, state)
                    highest_delete = max(highest_delete, state[0]) if state[1] else highest_delete
        if not least[1] and self._may_have_fallen_off(key, (least[0], member), end):
            least = _ABSENT
        return _Bounds(sent, least, highest_delete)

    def _may_have_fallen_off(self, key: str, place: tuple[float, str], by: float) -> bool:
        policy = self._policy(key)
        if not (policy and policy.cap and policy.span.start <= by):
            return False
        above = (
            any((state[0], member) > place and sent_at <= by for state, sent_at, _ in writes)
            for member, writes in self._members[key].items()
        )
        return sum(above) >= policy.cap


def check_reads(history: History) -> list[Violation]:
    writes, checks = Writes(history), {Page: _check_page, Count: _check_count, Lookup: _check_lookup}
    checks |= {Groups: _check_groups, Removed: _check_removed}
    return [
        Violation(*found, read)
        for read in history.reads
        for answer in read.answers
        for found in checks[type(answer)](answer, read, writes)
    ]


def _check_page(page: Page, read: Read, writes: Writes) -> Iterator[tuple]:
    shown = {(key, member): score for key, score, member in page.events}
    ranks = list(map(_rank, page.events))
    if (
        ranks != sorted(ranks, reverse=True)
        or not len(shown) == len(ranks) <= page.limit
        or (page.distinct and len({event.member for event in page.events}) < len(ranks))
        or not all(event.key in page.keys and _is_asked_for(event, page) for event in page.events)
    ):
        yield MALFORMED_PAGE, ",".join(page.keys), None, str(page)
        return

    def must_show(event: Event) -> bool:
        """A full page says nothing of what follows its last row."""
        cut_off = len(ranks) == page.limit and _rank(event) < ranks[-1]
        return _is_asked_for(event, page) and not cut_off and not is_displaced(event, surely=False)

    def is_displaced(event: Event, *, surely: bool) -> bool:
        """By newer events, under `distinct` or `max_per_key`. One that moves during a read may be missed."""
        if page.distinct:
            rivals = [(key, event.member) for key in page.keys if key != event.key]
        else:
            members = writes.members(event.key) if page.max_per_key else ()
            rivals = [(event.key, member) for member in members if member != event.member]
        newer = 0
        for key, member in rivals:
            allowed = set(writes.bounds(key, member, read).allowed)
            newer += (len(allowed) == 1 or not surely) and any(
                not deleted and page.scores.holds(score) and (score, member, key) > _rank(event)
                for score, deleted in allowed
            )
        return newer >= (page.max_per_key or 1)

    for event in page.events:
        if is_displaced(event, surely=True):
            yield STALE_READ, event.key, event.member, "shown, although newer events take its place"

    written = {(key, member) for key in page.keys for member in writes.members(key)}
    for key, member in sorted(written | shown.keys()):
        bounds = writes.bounds(key, member, read)
        yield from _check_member(Lookup(key, member, shown.get((key, member))), bounds, must_show)


def _check_lookup(lookup: Lookup, read: Read, writes: Writes) -> Iterator[tuple]:
    return _check_member(lookup, writes.bounds(lookup.key, lookup.member, read), lambda event: True)


def _check_member(found: Lookup, bounds: _Bounds, must_show: Callable[[Event], bool]) -> Iterator[tuple]:
    key, member, score = found
    if score is None:
        if not bounds.least[1] and all(
            not deleted and must_show(Event(key, at, member)) for at, deleted in bounds.allowed
        ):
            yield STALE_READ, key, member, f"missing, after {_spell(bounds.least)}"
    elif (score, False) not in bounds.sent:
        yield NEVER_WRITTEN, key, member, f"shown at {score}"
    elif (score, False) < bounds.least:
        kind = RETURNED_DELETE if bounds.highest_delete >= score else STALE_READ
        yield kind, key, member, f"shown at {score}, after {_spell(bounds.least)}"


def _check_count(count: Count, read: Read, writes: Writes) -> Iterator[tuple]:
    fewest = most = 0
    for member in writes.members(count.key):
        allowed = writes.bounds(count.key, member, read).allowed
        counted = [not deleted and count.scores.holds(score) for score, deleted in allowed]
        fewest, most = fewest + all(counted), most + any(counted)
    limit = math.inf if count.limit is None else count.limit
    if not min(fewest, limit) <= count.found <= min(most, limit):
        yield WRONG_COUNT, count.key, None, f"{count} is not from {fewest} to {most}"


def _check_groups(answer: Groups, read: Read, writes: Writes) -> Iterator[tuple]:
    """Each group stands once, and each of its numbers lies between the sure members and the possible ones."""
    shown = {name: (count, unread) for name, count, unread in answer.groups}
    if len(shown) < len(answer.groups) and not read.degraded:
        yield MALFORMED_PAGE, answer.key, None, f"a group stands twice in {answer.groups}"

    def span(members: list[str], keys: list[str]) -> range:
        """How many of the members may be live in all the keys."""
        fewest = most = 0
        for member in members:
            live = [[not deleted for _, deleted in writes.bounds(key, member, read).allowed] for key in keys]
            fewest, most = fewest + all(map(all, live)), most + all(map(any, live))
        return range(fewest, most + 1)

    members = defaultdict(list)
    for member in writes.members(answer.key):
        name, _, actor = member.partition("/")
        members[name] += [member] * (actor != answer.hidden)
    for name in sorted(members.keys() | shown.keys()):
        count, unread = shown.get(name, (0, 0))
        if count not in (allowed := span(members[name], [answer.key])):
            yield WRONG_COUNT, answer.key, None, f"the group {name} has {count}, not in {allowed}"
        elif unread not in (allowed := span(members[name], [answer.key, answer.unread_in])):
            yield (
                WRONG_COUNT,
                answer.unread_in,
                None,
                f"the group {name} has {unread} unread, not in {allowed}",
            )


def _check_removed(removed: Removed, read: Read, writes: Writes) -> Iterator[tuple]:
    if removed.found != removed.matching:
        yield WRONG_COUNT, removed.key, None, f"removed {removed.found} of {removed.matching}"


def _is_asked_for(event: Event, page: Page) -> bool:
    if event.member in page.hidden:
        return False
    return page.scores.holds(event.score) and (page.below is None or _rank(event) < _rank(page.below))


def _rank(event: Event) -> tuple:
    return event.score, event.member, event.key


def check_data(
    history: History,
    contents: dict[str, Sets],
    owners: Callable[[str], list[str]],
    max_size: float = math.inf,
) -> list[Violation]:
    """`contents` holds every instance, retired ones too. `owners` names all that must hold a key."""
    violations = []
    held = defaultdict(lambda: defaultdict(list))
    for instance, sets in contents.items():
        for name, rows in sets.items():
            key, deleted = name[:-1], name[-1] == "-"
            if instance in owners(key):
                for member, score in rows.items():
                    held[key, member][instance].append((score, deleted))
            elif instance not in history.rolled_back:
                violations.append(Violation(MISPLACED, key, None, f"{name} lies on {instance}"))

    acknowledged, model, written = Model(), Model(), set()
    for write in history.writes:
        for event in write.events:
            slot, state = (event.key, event.member), (event.score, write.deleted)
            written.add((slot, state))
            if not write.error:
                acknowledged.apply([event], write.deleted)
            if not write.error or any(state in states for states in held.get(slot, {}).values()):
                model.apply([event], write.deleted)
    freed, trimmable = _removed(history, model, max_size)
    trimmable |= _trimmed_after_a_failed_delete(history, model, max_size)

    for slot in sorted(held.keys() | model.states.keys()):
        copies = {instance: held[slot][instance] for instance in owners(slot[0])}
        wanted, least = None if slot in freed else model.states.get(slot), acknowledged.states.get(slot)
        found = [state for states in copies.values() for state in states]
        if all(states == [wanted] for states in copies.values()):
            continue
        if not found and (slot in freed or slot in trimmable):
            continue
        if any((slot, state) not in written for state in found):
            kind = NEVER_WRITTEN
        elif least and least[1] and any(state < least and not state[1] for state in found):
            kind = RETURNED_DELETE
        elif slot in freed:
            kind = NOT_FREED
        elif least and all(state < least for state in found):
            kind = LOST_WRITE
        else:
            kind = DIVERGED
        holds = (f"{name} has {' and '.join(map(_spell, s)) or 'nothing'}" for name, s in copies.items())
        violations.append(Violation(kind, *slot, f"the model has {_spell(wanted)}; {', '.join(holds)}"))
    return violations


def _removed(history: History, model: Model, max_size: float) -> tuple[set, set]:
    """The (key, member) pairs that must be gone after a walk, and those that may be."""
    freed, trimmable, sets = set(), set(), defaultdict(list)
    for (key, member), (score, deleted) in model.states.items():
        policy = history.policy(key)
        expired = bool(policy) and policy.floor is not None and score <= policy.floor
        if member == EVERY_MEMBER:
            trimmable.update([(key, member)] * expired)
        elif expired or score <= model.states.get((key, EVERY_MEMBER), _ABSENT)[0]:
            freed.add((key, member))
        else:
            sets[key, deleted].append((score, member))
    for (key, deleted), rows in sets.items():
        cap = (policy := history.policy(key)) and policy.cap
        if len(rows) > (cap := cap or max_size):
            (trimmable if deleted else freed).update((key, member) for _, member in sorted(rows)[:-cap])
    return freed, trimmable


def _trimmed_after_a_failed_delete(history: History, model: Model, max_size: float) -> set:
    """The members that leave no trace if their failed delete did land, since a full set is newer."""
    tombstones = defaultdict(list)
    for (key, member), (score, deleted) in model.states.items():
        tombstones[key] += [(score, member)] * (deleted and member != EVERY_MEMBER)
    return {
        (key, member)
        for write in history.writes
        if write.error and write.deleted
        for key, score, member in write.events
        if (score, True) > model.states.get((key, member), _ABSENT)
        and sum(newer > (score, member) for newer in tombstones[key]) >= max_size
    }


def _spell(state: State | None) -> str:
    return f"{'delete' if state[1] else 'insert'}@{state[0]}" if state else "nothing"
