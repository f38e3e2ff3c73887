"""The batch that requests of one event share."""

from collections.abc import Callable
from typing import NamedTuple

from roshi.cluster.writes import WRONG_TYPE, applied_by_event, itemised_write_job
from roshi.events import Event
from roshi.farm.routing.batches import Batch
from roshi.farm.routing.routes import Route
from roshi.farm.writing.outcome import Mode, Outcome
from roshi.farm.writing.tallies import WriteTally
from roshi.pool.fence.script import Job

#: Sends a job for some keys to a route, and returns its tally.
Send = Callable[[Route, list[bytes], Job, Mode], WriteTally]


class Written(NamedTuple):
    """A batch's tally, and the outcomes of those of its events that pushed others out or were kept out.

    The `refused` events met a value of another type on some replica, so the tally's quorum is not theirs.
    """

    tally: WriteTally
    is_stored: bool
    outcomes: dict[Event, Outcome]
    refused: list[Event]


class Singles(Batch[Event]):
    """Inserts, or deletes, of one event each."""

    def __init__(self, route: Route, mode: Mode, send: Send) -> None:
        Batch.__init__(self, route)
        self._mode = mode
        self._send = send

    def send(self, items: list[Event]) -> WriteTally:
        self._events, keys = items, [event.key for event in items]
        job = itemised_write_job(items, self._mode.deleted, self.route.caps(keys))
        self._tally = self._send(self.route, keys, job, self._mode)
        return self._tally

    def settle(self) -> Written:
        outcomes: dict[Event, Outcome] = {}
        refused = []
        for reply in self._tally.replies:  # a replica that is behind may lack a floor, or have room
            for index, dropped, below_floor in applied_by_event(reply):
                if dropped == WRONG_TYPE:
                    refused.append(self._events[index])
                outcome = outcomes.setdefault(self._events[index], Outcome())
                outcome.dropped = max(outcome.dropped, dropped)
                outcome.below_floor = max(outcome.below_floor, below_floor)
        return Written(self._tally, self._tally.complete, outcomes, refused)
