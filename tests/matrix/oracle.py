"""What one cell may show and must keep. No I/O, and none of the product's code.

A member's state is (score, deleted), and the merge rule is the order of those tuples. A fault may
destroy entries. All that any instance still holds just after it must outlive whatever we then do, and
a tombstone among that must go on hiding its member. Reads owe more: every acknowledged write,
unless the read is flagged or a command has said that data is lost.
"""

from collections import defaultdict
from functools import cache, partial

from tests.harness.model import Model, owners


class Wrong(AssertionError):
    pass


def _states(sets):
    """Each ((key, member), state) of one instance."""
    return [
        ((name[:-1], m), (s, name.endswith(b"-"))) for name, rows in sets.items() for m, s in rows.items()
    ]


class Oracle:
    def __init__(self):
        self._sent = defaultdict(set)
        self._acknowledged = Model()
        #: What outlived the fault, and what was acknowledged since.
        self._surviving = Model()
        self.loss_was_told = False

    def copy(self):
        """For a time before the fault."""
        other = Oracle()
        other._sent.update((slot, set(states)) for slot, states in self._sent.items())
        other._acknowledged.states = dict(self._acknowledged.states)
        return other

    def wrote(self, events, deleted, acknowledged):
        for key, score, member in events:
            self._sent[key, member].add((score, deleted))
        if acknowledged:
            self._acknowledged.apply(events, deleted)
            self._surviving.apply(events, deleted)

    def struck(self, contents):
        """`contents` has the sets of each instance that is alive just after the fault."""
        self._surviving = Model()
        for sets in contents.values():
            for (key, member), (score, deleted) in _states(sets):
                self._surviving.apply([(key, score, member)], deleted)

    @property
    def fault_destroyed_data(self):
        held = self._surviving.states
        return any(
            slot not in held or held[slot] < state for slot, state in self._acknowledged.states.items()
        )

    def check_read(self, events, flagged, when):
        """`events` maps each key that the read did not call unavailable to {member: score}."""
        owed = {} if flagged else (self._surviving if self.loss_was_told else self._acknowledged).states
        for key, shown in events.items():
            for member, score in shown.items():
                slot, state = (key, member), (score, False)
                if state not in self._sent[slot]:
                    raise Wrong(f"{when}, a read showed {slot} at {score}, which nobody wrote")
                if state < owed.get(slot, state):
                    raise Wrong(f"{when}, an unflagged read showed {slot} at {score}, after {owed[slot]}")
        for slot, state in owed.items():
            missing = slot[0] in events and slot[1] not in events[slot[0]]
            if missing and not any(sent[1] and sent >= state for sent in self._sent[slot]):
                raise Wrong(f"{when}, an unflagged read lacked {slot}, after {state}")

    def check_data(self, contents, layout, may_hold_strays=()):
        """At the end, each key's owners hold the same, and nobody else holds any of it."""
        held, owners_of = {name: {} for name in contents}, cache(partial(owners, layout))
        for name, sets in contents.items():
            for slot, state in _states(sets):
                if state not in self._sent[slot] or slot in held[name]:
                    raise Wrong(f"{name} holds {slot} as {state}, which nobody wrote, or in both sets")
                if name in owners_of(slot[0]):
                    held[name][slot] = state
                elif name not in may_hold_strays:
                    raise Wrong(f"{name} holds {slot[0]}, which it does not own")
        for slot in self._sent:
            copies = {name: held[name].get(slot) for name in owners_of(slot[0])}
            state, least = next(iter(copies.values())), self._surviving.states.get(slot)
            if len(set(copies.values())) > 1:
                raise Wrong(f"the owners of {slot} differ: {copies}")
            if least and (state is None or state < least):
                fate = "revived" if least[1] and state and not state[1] else "gone"
                raise Wrong(f"{slot} is {fate}: an instance still held {least}, and the owners have {state}")
