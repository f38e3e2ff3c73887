"""The calls of `/v1`: what is sent, and how the answers are read. No I/O."""

import json
from base64 import b64decode, b64encode
from operator import itemgetter
from typing import Any

from roshi.client.batches import BatchLimits, Events, bodies, checked
from roshi.client.servers import Call, Servers
from roshi.cursors import format_v1
from roshi.errors import InputError, RoshiError
from roshi.events import Cursor, Event, Keys, to_keys
from roshi.results import Page, Records, Selection

#: The `older` or `newer` of an earlier page, or a place of the caller's own choice.
Place = str | Cursor | None


def write(servers: Servers, limits: BatchLimits, events: Events, *, deleted: bool) -> Call[int]:
    route, receipt = ("delete", "deleted") if deleted else ("insert", "inserted")
    everything, written = checked(events), 0
    for count, body in bodies(everything, limits):
        try:
            yield from servers.ask(route, body, itemgetter(receipt))
        except RoshiError as error:
            if not written:
                raise
            # The server numbers the events of each batch from 0.
            progress = f"in the batch that starts at event {written}; the events before it were written"
            raise type(error)(f"{error} ({progress})") from None
        written += count
    return written


def select(servers: Servers, keys: Keys, offset: int, limit: int) -> Call[Selection]:
    _check_integers(offset=offset, limit=limit)
    return servers.ask("select", _query(keys, offset=offset, limit=limit), _selection)


def feed(servers: Servers, keys: Keys, limit: int, before: Place, after: Place) -> Call[Page]:
    _check_integers(limit=limit)
    return servers.ask("feed", _query(keys, limit=limit, before=_text(before), after=_text(after)), _page)


class Pager:
    """Goes through a feed: forward from `after` if that is given, and otherwise back."""

    def __init__(self, keys: Keys, page_size: int, before: Place, after: Place, allow_degraded: bool) -> None:
        _check_integers(page_size=page_size)
        self._keys, self._size, self._allow_degraded = to_keys(keys), page_size, allow_degraded
        self._before, self._after = before, after
        self.done = False

    def turn(self, servers: Servers) -> Call[list[Event]]:
        page = yield from feed(servers, self._keys, self._size, self._before, self._after)
        page.require_whole(allow_degraded=self._allow_degraded)
        if self._after is None:
            self._before, self.done = page.older, page.older is None
            return page.events
        self._after, self.done = page.newer, len(page.events) < self._size
        return page.events[::-1]


def _check_integers(**values: object) -> None:
    """Their ranges are the server's to judge."""
    for name, value in values.items():
        if not isinstance(value, int):
            raise InputError(f"{name} must be an integer")


def _text(place: Place) -> str | None:
    if not (isinstance(place, str | None) or (isinstance(place, Cursor) and place.well_formed)):
        raise InputError("before and after must be the `older` or `newer` of an earlier page, or a Cursor")
    return format_v1(place) if isinstance(place, Cursor) else place


def _query(keys: Keys, **fields: object) -> bytes:
    return json.dumps({"keys": [b64encode(key).decode() for key in to_keys(keys)], **fields}).encode()


def _events(rows: Any) -> list[Event]:
    return [Event(b64decode(row["key"]), float(row["score"]), b64decode(row["member"])) for row in rows]


def _flags(answer: Any) -> tuple[bool, list[bytes]]:
    return bool(answer.get("degraded")), [b64decode(key) for key in answer.get("unavailable", ())]


def _selection(answer: Any) -> Selection:
    degraded, unavailable = _flags(answer)
    pages = {b64decode(key): _events(rows) for key, rows in answer["records"].items()}
    return Selection(Records(pages, unavailable), degraded, unavailable)


def _page(answer: Any) -> Page:
    return Page(_events(answer["events"]), answer["older"], answer["newer"], *_flags(answer))
