"""Judges a history, and the data at its end. No I/O, and none of the product's code.

A member's state is (score, deleted), and the merge rule is the order of those tuples. States only
rise, so a read must show one that is no lower than the highest acknowledged before it started, and
that some write had sent before it ended. A write that was not acknowledged sets no such floor, and
may land at any later time.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from tests.chaos.history import Event, History, Page, Read, Write
from tests.harness.model import Model

LOST_WRITE = "lost write"
RETURNED_DELETE = "returned delete"
STALE_READ = "stale read"
NEVER_WRITTEN = "never written"
MALFORMED_PAGE = "malformed page"
DIVERGED = "diverged replica"
MISPLACED = "misplaced set"

State = tuple[float, bool]
#: One instance's sorted sets, as {"key+": {member: score}}.
Sets = dict[str, dict[str, float]]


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


def check_reads(history: History) -> list[Violation]:
    sent = defaultdict(lambda: defaultdict(list))
    for write in history.writes:
        for key, score, member in write.events:
            sent[key][member].append(((score, write.deleted), write))
    return [
        Violation(*found, read)
        for read in history.reads
        for page in read.pages
        for found in _check_page(page, read, sent, history)
    ]


def _check_page(page: Page, read: Read, sent, history: History) -> Iterator[tuple]:
    shown = {(key, member): score for key, score, member in page.events}
    ranks = list(map(_rank, page.events))
    if (
        ranks != sorted(ranks, reverse=True)
        or not len(shown) == len(ranks) <= page.limit
        or any(event.key not in page.keys or _is_above(event, page) for event in page.events)
    ):
        yield MALFORMED_PAGE, ",".join(page.keys), None, str(page)
        return
    amnesias = [amnesia for amnesia in history.amnesias if amnesia.reads.overlaps(read.span)]

    def binds(write: Write, key: str) -> bool:
        excused = any(key in amnesia.keys and amnesia.writes.overlaps(write.span) for amnesia in amnesias)
        return not (write.error or read.degraded or excused) and write.span.end < read.span.start

    written = {(key, member) for key in page.keys for member in sent[key]}
    for key, member in sorted(written | shown.keys()):
        writes = sent[key].get(member, ())
        possible = [state for state, write in writes if write.span.start <= read.span.end]
        binding = [state for state, write in writes if binds(write, key)]
        floor = max(binding, default=None)
        if (score := shown.get((key, member))) is None:
            if floor and all(_must_show(key, member, state, page) for state in possible if state >= floor):
                yield STALE_READ, key, member, f"missing, after {_spell(floor)}"
        elif (score, False) not in possible:
            yield NEVER_WRITTEN, key, member, f"shown at {score}"
        elif floor and (score, False) < floor:
            buried = any(deleted and at >= score for at, deleted in binding)
            kind = RETURNED_DELETE if buried else STALE_READ
            yield kind, key, member, f"shown at {score}, after {_spell(floor)}"


def _must_show(key: str, member: str, state: State, page: Page) -> bool:
    """A full page says nothing of what follows its last row."""
    event, deleted = Event(key, state[0], member), state[1]
    cut_off = len(page.events) == page.limit and _rank(event) < _rank(page.events[-1])
    return not (deleted or cut_off or _is_above(event, page))


def _is_above(event: Event, page: Page) -> bool:
    return page.below is not None and _rank(event) >= _rank(page.below)


def _rank(event: Event) -> tuple:
    return event.score, event.member, event.key


def check_data(
    history: History, contents: dict[str, Sets], owners: Callable[[str], list[str]]
) -> list[Violation]:
    """`contents` holds every instance, retired ones too. `owners` names a key's, one in each cluster."""
    violations = []
    held = defaultdict(lambda: defaultdict(list))
    for instance, sets in contents.items():
        for name, rows in sets.items():
            key, deleted = name[:-1], name[-1] == "-"
            if instance not in owners(key):
                violations.append(Violation(MISPLACED, key, None, f"{name} lies on {instance}"))
                continue
            for member, score in rows.items():
                held[key, member][instance].append((score, deleted))

    acknowledged, model, written = Model(), Model(), set()
    for write in history.writes:
        for event in write.events:
            slot, state = (event.key, event.member), (event.score, write.deleted)
            written.add((slot, state))
            if not write.error:
                acknowledged.apply([event], write.deleted)
            if not write.error or any(state in states for states in held.get(slot, {}).values()):
                model.apply([event], write.deleted)

    for slot in sorted(held.keys() | model.states.keys()):
        copies = {instance: held[slot][instance] for instance in owners(slot[0])}
        wanted, floor = model.states.get(slot), acknowledged.states.get(slot)
        if all(states == [wanted] for states in copies.values()):
            continue
        found = [state for states in copies.values() for state in states]
        if any((slot, state) not in written for state in found):
            kind = NEVER_WRITTEN
        elif floor and floor[1] and any(state < floor and not state[1] for state in found):
            kind = RETURNED_DELETE
        elif floor and all(state < floor for state in found):
            kind = LOST_WRITE
        else:
            kind = DIVERGED
        holds = (f"{name} has {' and '.join(map(_spell, s)) or 'nothing'}" for name, s in copies.items())
        violations.append(Violation(kind, *slot, f"the model has {_spell(wanted)}; {', '.join(holds)}"))
    return violations


def _spell(state: State | None) -> str:
    return f"{'delete' if state[1] else 'insert'}@{state[0]}" if state else "nothing"
