"""The batch that requests of one event share."""

from collections.abc import Callable

from roshi.cluster.writes import WRONG_TYPE, applied_by_event, itemised_write_job
from roshi.events import Event
from roshi.farm.routing.batches import Batch
from roshi.farm.routing.routes import Route
from roshi.farm.writing.outcome import Mode, Outcome
from roshi.farm.writing.tallies import WriteTally
from roshi.pool.fence.script import Job

#: Sends a job for some keys to a route, and returns its tally.
Send = Callable[[Route, list[bytes], Job, Mode], WriteTally]


#: The outcome of most writes. It is shared, and so never changed.
_ALL_STORED = Outcome()


class Written:
    """What became of a batch's events."""

    __slots__ = ("_outcomes", "_refused", "has_quorum", "tally")

    def __init__(self, tally: WriteTally, events: list[Event]) -> None:
        self.tally = tally
        self.has_quorum = tally.complete
        #: Only the events that pushed others out, or that a floor kept out, have one of their own.
        self._outcomes: dict[Event, Outcome] = {}
        #: These met a value of another type on some replica, so the batch's quorum may not be theirs.
        self._refused: list[Event] = []
        for reply in tally.replies:  # a replica that is behind may lack a floor, or have room
            for index, dropped, below_floor in applied_by_event(reply):
                if dropped == WRONG_TYPE:
                    self._refused.append(events[index])
                outcome = self._outcomes.setdefault(events[index], Outcome())
                outcome.dropped = max(outcome.dropped, dropped)
                outcome.below_floor = max(outcome.below_floor, below_floor)

    def outcome_of(self, event: Event) -> Outcome | None:
        """Return the outcome for one request, or None if its event is not known to have a quorum."""
        if not self.has_quorum or event in self._refused:
            return None
        outcome = self._outcomes.get(event, _ALL_STORED)
        if outcome.dropped:  # of two requests with the same event, only the first has pushed anything out
            del self._outcomes[event]
        return outcome

    def dropped_by(self, event: Event) -> int:
        return self._outcomes.get(event, _ALL_STORED).dropped


class Singles(Batch[Event]):
    """Inserts, or deletes, of one event each."""

    options: tuple[Mode, Send]

    def send(self, items: list[Event]) -> WriteTally:
        (mode, send), keys = self.options, [event.key for event in items]
        job = itemised_write_job(items, mode.deleted, self.route.caps(keys))
        self._events, self._tally = items, send(self.route, keys, job, mode)
        return self._tally

    def settle(self) -> Written:
        return Written(self._tally, self._events)
