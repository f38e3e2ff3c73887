"""Which of a round's watchers take part in which journals. No I/O.

A round reads each journal from the earliest of its watchers' places.
In each, a watcher is in one of three states:

| state     | since                                  | gets its entries | its position has |
|-----------|----------------------------------------|------------------|------------------|
| waiting   | it took its seat                       | no               | its own place    |
| straggler | the round ended without passing that   | yes              | its own place    |
| aboard    | the round passed its place             | yes              | the round's      |

In the first two states, it is *apart* from that journal.
"""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from roshi.farm.changes.journal import Entry
from roshi.farm.changes.resolver import Resolver
from roshi.farm.changes.subscription import Subscription
from roshi.pool.journal.stream import Place, id_of

#: A place, or none, in each of some journals, by address.
Places = dict[str, Place | None]


@dataclass(slots=True, eq=False)
class _Seat:
    """One watcher: the serial after which it takes part in each journal, and those that it is apart from."""

    since: dict[str, float]
    apart: Places


@dataclass(slots=True)
class _Queue:
    """One journal: the watchers that wait at each place, and the places that the round may yet start from."""

    waiting: dict[Place | None, list[_Seat]] = field(default_factory=dict)
    starts: list[Place] | None = None


class Boarding:
    """The watchers of one round, and the places at which they wait."""

    def __init__(self, resolver: Resolver, addresses: list[str]) -> None:
        self._resolver = resolver
        self._seats: dict[Subscription, _Seat] = {}
        self._queues = {address: _Queue() for address in addresses}
        resolver.all_since = dict.fromkeys(addresses, inf)

    def seat(self, watcher: Subscription, places: Places) -> dict[str, float]:
        """Let a watcher wait at its places. Return its serials, which are filled in as it boards."""
        seat = self._seats[watcher] = _Seat(dict.fromkeys(self._queues, inf), places)
        for address, queue in self._queues.items():
            queue.waiting.setdefault(places[address], []).append(seat)
        return seat.since

    def apart(self, watcher: Subscription) -> Places:
        """Return a watcher's own places in the journals that it is apart from."""
        return self._seats[watcher].apart

    def journals_apart(self) -> set[str]:
        """Return the journals that some watcher is apart from."""
        return set().union(*[seat.apart for seat in self._seats.values()])

    def start(self, address: str, not_before: Place | None = None) -> Place | None:
        """Return the earliest place in a journal at which watchers still wait, and let those board."""
        queue = self._queues[address]
        if queue.starts is None:
            queue.starts = sorted(filter(None, queue.waiting), key=lambda place: (id_of(place), place))
        if not_before:
            del queue.starts[: bisect_left(queue.starts, id_of(not_before), key=id_of)]
        while queue.starts:
            if (place := queue.starts.pop(0)) in queue.waiting:
                self._board(address, place, self._resolver.serial)
                return place
        return None

    def start_after_break(self, address: str, lost: Place, after_break: Place | None) -> Place | None:
        """As `start`, beyond a break. The watchers that had boarded are left at the place that is `lost`."""
        if address not in self._queues or not self._queues[address].starts:
            return None
        aboard = [seat for seat in self._seats.values() if address not in seat.apart]
        if place := self.start(address, after_break):
            for seat in aboard:
                seat.apart[address] = lost
        return place

    def pass_entries(self, entries: list[Entry]) -> None:
        """Let the watchers board that wait at these entries, which the resolver is about to number."""
        for serial, entry in enumerate(entries, self._resolver.serial + 1):
            queue = self._queues.get(entry.address)
            if queue and entry.place in queue.waiting:
                self._board(entry.address, entry.place, serial)

    def admit_stragglers(self, addresses: Iterable[str]) -> bool:
        """Give the next entries of these journals to all who still wait in them, and say whether any did.

        They stay apart, since the round has never passed their places.
        """
        admitted = False
        for address in self._queues.keys() & addresses:
            for place in list(self._queues[address].waiting):
                self._admit(address, place, self._resolver.serial)
                admitted = True
        return admitted

    def board_all(self) -> None:
        """Put every watcher in step with the round, in every journal."""
        self.admit_stragglers(self._queues)
        for seat in self._seats.values():
            seat.apart.clear()

    def _board(self, address: str, place: Place, serial: int) -> None:
        for seat in self._admit(address, place, serial):
            seat.apart.pop(address, None)

    def _admit(self, address: str, place: Place | None, serial: int) -> list[_Seat]:
        waiting = self._queues[address].waiting
        seats = waiting.pop(place)
        for seat in seats:
            seat.since[address] = serial
        if not waiting:
            self._resolver.all_since[address] = serial
        return seats
