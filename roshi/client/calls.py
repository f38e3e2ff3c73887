"""The calls of `/v1`: what is sent for a caller's arguments. No I/O."""

import json
from base64 import b64encode
from collections.abc import Iterable
from functools import partial
from operator import itemgetter
from typing import Any, Generic, Literal, get_args

from roshi import arguments
from roshi.arguments import AnyCursor, Events, Floors, Keys, Pairs, Score, Unit, check_counts, to_keys
from roshi.client.answers import Answers
from roshi.client.batches import BatchLimits, bodies, event_rows, floor_rows
from roshi.client.servers import Call, Servers
from roshi.cursors import format_v1
from roshi.errors import InputError, RoshiError
from roshi.events import Cursor, Event, S
from roshi.results import Counts, Lookup, Page, Selection

#: The `older` or `newer` of an earlier page, or a place of the caller's own choice.
Place = str | AnyCursor | None
#: The operators' routes, which take a GET.
Report = Literal["status", "hot", "load"]


class Calls(Generic[S]):
    def __init__(self, servers: Servers, limits: BatchLimits, unit: Unit, text: bool) -> None:
        self.servers, self._limits, self._unit = servers, limits, unit
        self._answers: Answers[S] = Answers(text)

    def insert(self, events: Events) -> Call[int]:
        return self._write("insert", "inserted", "event", event_rows(arguments.to_events(events, self._unit)))

    def delete(self, events: Events) -> Call[int]:
        return self._write("delete", "deleted", "event", event_rows(arguments.to_events(events, self._unit)))

    def clear(self, floors: Floors) -> Call[int]:
        return self._write("clear", "cleared", "floor", floor_rows(arguments.to_floors(floors, self._unit)))

    def select(
        self, keys: Keys, offset: int, limit: int, since: Score | None, until: Score | None
    ) -> Call[Selection[S]]:
        check_counts(offset=offset, limit=limit)
        body = self._query(keys, since, until, offset=offset, limit=limit)
        return self.servers.ask("select", body, self._answers.selection)

    def feed(
        self, keys: Keys, limit: int, before: Place, after: Place, since: Score | None, until: Score | None
    ) -> Call[Page[S]]:
        check_counts(1, limit=limit)
        places = {"before": self._place(before, "before"), "after": self._place(after, "after")}
        body = self._query(keys, since, until, limit=limit, **places)
        return self.servers.ask("feed", body, self._answers.page)

    def count(
        self, keys: Keys, limit: int | None, after: Place, since: Score | None, until: Score | None
    ) -> Call[Counts[S]]:
        if limit is not None:
            check_counts(limit=limit)
        body = self._query(keys, since, until, limit=limit, after=self._place(after, "after"))
        return self.servers.ask("count", body, self._answers.counts)

    def lookup(self, pairs: Pairs) -> Call[Lookup[S]]:
        checked = arguments.to_pairs(pairs)
        body = json.dumps([{"key": _base64(key), "member": _base64(member)} for key, member in checked])
        read = partial(self._answers.lookup, [key for key, _ in checked])
        return self.servers.ask("lookup", body.encode(), read)

    def report(self, name: Report) -> Call[dict[str, Any]]:
        if name not in get_args(Report):
            raise InputError(f"the report must be one of {', '.join(get_args(Report))}")
        return self.servers.ask(name, None, lambda answer: {**answer})

    def _write(self, route: str, receipt: str, noun: str, rows: Iterable[bytes]) -> Call[int]:
        written = 0
        for count, body in bodies(rows, self._limits):
            try:
                yield from self.servers.ask(route, body, itemgetter(receipt))
            except RoshiError as error:
                if not written:
                    raise
                # The server numbers the rows of each batch from 0.
                progress = (
                    f"counting from {noun} {written}, where this batch starts; earlier batches were written"
                )
                raise type(error)(f"{error} ({progress})") from None
            written += count
        return written

    def _query(self, keys: Keys, since: Score | None, until: Score | None, **fields: object) -> bytes:
        """What is not given is left out, so that an older server takes all that it knows."""
        fields["keys"] = [_base64(key) for key in to_keys(keys)]
        fields["since"] = arguments.to_bound(since, "since", self._unit)
        fields["until"] = arguments.to_bound(until, "until", self._unit)
        return json.dumps({name: value for name, value in fields.items() if value is not None}).encode()

    def _place(self, place: Place, field: str) -> str | None:
        if not isinstance(place, str | Cursor | None):
            raise InputError(f"{field} must be the `older` or `newer` of an earlier page, or a Cursor")
        if isinstance(place, str):
            return place
        return format_v1(cursor) if (cursor := arguments.to_cursor(place, field, self._unit)) else None


class Pager(Generic[S]):
    """Goes through a feed: forward from `after` if that is given, and otherwise back."""

    def __init__(
        self,
        calls: Calls[S],
        keys: Keys,
        page_size: int,
        places: tuple[Place, Place],
        bounds: tuple[Score | None, Score | None],
        allow_degraded: bool,
    ) -> None:
        check_counts(1, page_size=page_size)
        self._calls: Calls[S] = calls
        self._keys, self._size, self._allow_degraded = to_keys(keys), page_size, allow_degraded
        (self._before, self._after), self._bounds = places, bounds
        self.done = False

    def turn(self) -> Call[list[Event[S]]]:
        page = yield from self._calls.feed(self._keys, self._size, self._before, self._after, *self._bounds)
        page.require_whole(allow_degraded=self._allow_degraded)
        if self._after is None:
            self._before, self.done = page.older, page.older is None
            return page.events
        self._after, self.done = page.newer, len(page.events) < self._size
        return page.events[::-1]


def _base64(value: bytes) -> str:
    return b64encode(value).decode()
