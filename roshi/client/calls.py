"""The methods of both clients are declared here, once. They say what is sent for a caller's arguments.

They do no I/O: each is a generator that yields attempts, which `driving` hands to a transport.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any, Generic, Literal, Unpack, get_args

from msgspec import Raw

from roshi import arguments
from roshi.arguments import AnyCursor, Events, Floors, Keys, Name, Pairs, Score, Unit, check_counts, to_keys
from roshi.client import watching
from roshi.client.answers import Answers
from roshi.client.batches import BatchLimits, bodies, to_json
from roshi.client.servers import Call, Series, Servers, T
from roshi.errors import InputError, RoshiError
from roshi.events import DEFAULT_LIMIT, Change, Cursor, Event, S
from roshi.feeds import CountOptions, Feed, FeedOptions, Lists, to_fields, to_watched
from roshi.groups import DEFAULT_SAMPLE, Groups, Order, to_grouping
from roshi.results import Counts, Lookup, Page, Selection, Written

#: The `older` or `newer` of an earlier page, or a cursor of the caller's own making.
PageCursor = str | AnyCursor | None
#: The operators' endpoints, which take a GET.
Report = Literal["status", "hot", "load"]
DEFAULT_PAGE_SIZE = 500
#: A select asks for no more rows at once than a server allows by default.
MAX_ROWS = 1_000_000


class Calls(Generic[S]):
    """The calls of one client. `S` is the type that keys and members come back as."""

    def __init__(self, servers: Servers, limits: BatchLimits, unit: Unit, text: bool) -> None:
        self.servers, self._limits, self._unit = servers, limits, unit
        self._answers: Answers[S] = Answers(text)

    def insert(self, /, events: Events) -> Call[Written]:
        """Write (key, score, member)s, and return how many were given. A write that loses succeeds too."""
        return self._write("insert", "inserted", "event", self._event_rows(events))

    def delete(self, /, events: Events) -> Call[Written]:
        """Delete (key, score, member)s. A delete beats an insert with the same or a lower score."""
        return self._write("delete", "deleted", "event", self._event_rows(events))

    def clear(self, /, floors: Floors, *, force: bool = False) -> Call[int]:
        """For each (key, score), erase all at or below the score, for good. Returns how many were given.

        Unless it is forced, a score that is far ahead for the unit of its key's scores is refused.
        """
        forced = {"force": True} if force else {}
        checked = arguments.to_floors(floors, self._unit)
        rows = ({"key": key, "score": score, **forced} for key, score in checked)
        return int((yield from self._write("clear", "cleared", "floor", rows)))

    def remove(
        self,
        /,
        key: Name,
        *,
        parts: str | None = None,
        where: Mapping[str, Keys] | None = None,
        since: Score | None = None,
        until: Score | None = None,
    ) -> Call[int]:
        """Delete each event of the key that matches, at its own score, and return how many there were."""
        fields = {"key": arguments.to_name(key, "key"), **self._range(since, until)}
        fields |= to_fields({"parts": parts, "where": where}, Lists)
        return self.servers.ask("remove", _body(fields), itemgetter("removed"))

    def select(
        self,
        /,
        keys: Keys,
        *,
        offset: int = 0,
        limit: int = DEFAULT_LIMIT,
        since: Score | None = None,
        until: Score | None = None,
    ) -> Call[Selection[S]]:
        """Read each key's newest events, with scores from `since` (inclusive) to `until` (exclusive)."""
        check_counts(offset=offset, limit=limit)
        max_keys = max(1, MAX_ROWS // max(1, offset + limit))
        fields = {"offset": offset, "limit": limit, **self._range(since, until)}
        return self._by_key("select", to_keys(keys), max_keys, fields, self._answers.selection)

    def feed(
        self,
        /,
        keys: Keys | None = None,
        *,
        limit: int = DEFAULT_LIMIT,
        before: PageCursor = None,
        after: PageCursor = None,
        since: Score | None = None,
        until: Score | None = None,
        cursors: bool = False,
        partial: bool = False,
        **options: Unpack[FeedOptions],
    ) -> Call[Page[S]]:
        """Read a page of the keys' one timeline: the newest, or the one next to an earlier page's cursor."""
        check_counts(1, limit=limit)
        fields = _chosen(keys, options) | self._range(since, until)
        fields["limit"] = limit
        fields["before"] = self._cursor(before, "before")
        fields["after"] = self._cursor(after, "after")
        if cursors:
            fields["cursors"] = True
        if partial:
            fields["partial"] = True
        return self.servers.ask("feed", _body(fields), functools.partial(self._answers.page, cursors))

    def iter_feed(
        self,
        /,
        keys: Keys | None = None,
        *,
        page_size: int = DEFAULT_PAGE_SIZE,
        before: PageCursor = None,
        after: PageCursor = None,
        since: Score | None = None,
        until: Score | None = None,
        allow_degraded: bool = False,
        **options: Unpack[FeedOptions],
    ) -> Series[Event[S]]:
        """Yield the whole timeline, newest first. With `after`, yield what is newer than that, oldest first.

        It raises UnavailableError rather than leave an event out.
        """
        check_counts(1, page_size=page_size)
        chosen = _chosen(keys, options)
        # If a feed token chooses the feed, only the server knows whether it has a filter.
        by_token = "keys" not in chosen and "keys_from" not in chosen
        filtered = by_token or Feed([], **to_fields(options, FeedOptions)).filtered
        more = True
        while more:
            page = yield from self.feed(
                **chosen, limit=page_size, before=before, after=after, since=since, until=until
            )
            page.require_whole(allow_degraded=allow_degraded)
            if after is None:
                before, more = page.older, page.older is not None
                yield page.events
            else:  # a filter's page may be short although more follows
                more = len(page.events) == page_size or (filtered and page.newer != after)
                after = page.newer
                yield page.events[::-1]

    def groups(
        self,
        /,
        keys: Keys | None = None,
        *,
        group_by: str | Sequence[str],
        sample: int = DEFAULT_SAMPLE,
        unread_in: Name | None = None,
        order: Order = "newest",
        limit: int = DEFAULT_LIMIT,
        before: str | None = None,
        since: Score | None = None,
        until: Score | None = None,
        partial: bool = False,
        **options: Unpack[FeedOptions],
    ) -> Call[Groups[S]]:
        """Read a page of the feed's groups, each with its exact count and its newest `sample` events."""
        fields = _chosen(keys, {**options, "group_by": group_by or ()}, CountOptions)
        fields |= to_grouping(limit, before, sample, unread_in, order)._asdict()
        fields |= {"before": before, "partial": partial or None, **self._range(since, until)}
        return self.servers.ask("groups", _body(fields), self._answers.groups)

    def count(
        self,
        /,
        keys: Keys | None = None,
        *,
        limit: int | None = None,
        after: PageCursor = None,
        since: Score | None = None,
        until: Score | None = None,
        partial: bool = False,
        **options: Unpack[CountOptions],
    ) -> Call[Counts[S]]:
        """Count the events that a feed of each key would give, or with `group_by` its groups, to `limit`."""
        if limit is not None:
            check_counts(limit=limit)
        chosen = _chosen(keys, options, CountOptions)
        fields = {"limit": limit, "after": self._cursor(after, "after"), **self._range(since, until)}
        if options or keys is None:
            # The server gives a total if the request has any field of a feed, even one at its default.
            chosen.setdefault("distinct", False)
            chosen["partial"] = partial or None
            return self.servers.ask("count", _body(chosen | fields), self._answers.counts)
        return self._by_key("count", chosen["keys"], self._limits.max_keys, fields, self._answers.counts)

    def watch(
        self,
        /,
        keys: Keys | None = None,
        *,
        prefix: Name | None = None,
        position: str | None = None,
        **lists: Unpack[Lists],
    ) -> Series[Change[S]]:
        """Yield the changes of some keys, or of all with a prefix, from now or from an earlier position.

        It reconnects by itself, to any of the servers, and goes on where it was.
        """
        if prefix is None:
            fields = _chosen(keys, lists, Lists)
        else:
            fields = {"prefix": to_watched(keys, prefix, lists)}
        return watching.watch(self.servers, fields, position, self._answers.name)

    def lookup(self, /, pairs: Pairs) -> Call[Lookup[S]]:
        """Find the score of each (key, member), or None where the member is absent or deleted."""
        checked = arguments.to_pairs(pairs)
        rows = ({"key": key, "member": member} for key, member in checked)
        limits = self._limits._replace(max_events=min(self._limits.max_events, self._limits.max_keys))
        keys = [key for key, _ in checked]
        found = []
        start = 0
        for count, body in _at_least_one(bodies(rows, limits)):
            read = functools.partial(self._answers.lookup, keys[start : start + count])
            found.append((yield from self.servers.ask("lookup", body, functools.partial(_readable, read))))
            start += count
        return self._answers.lookup(keys, _joined(found))

    def report(self, /, name: Report) -> Call[dict[str, Any]]:
        """Get the JSON of an operators' endpoint: `report("status")` is `GET /v1/status`."""
        if name not in get_args(Report):
            raise InputError(f"the report must be one of {', '.join(get_args(Report))}")
        return self.servers.ask(name, None, lambda answer: {**answer})

    def _by_key(
        self, name: str, keys: list[bytes], max_keys: int, fields: dict[str, Any], read: Callable[[Any], T]
    ) -> Call[T]:
        """Ask about the keys in batches, each with the same other `fields`, and join the answers."""
        room = self._limits.max_body_bytes - len(_body({"keys": [], **fields}))
        limits = BatchLimits(min(max_keys, self._limits.max_keys), room)
        batches = [_body({"keys": Raw(batch), **fields}) for _, batch in _at_least_one(bodies(keys, limits))]
        if len(batches) == 1:
            return (yield from self.servers.ask(name, batches[0], read))
        found = []
        for body in batches:
            found.append((yield from self.servers.ask(name, body, functools.partial(_readable, read))))
        return read(_joined(found))

    def _event_rows(self, events: Events) -> Iterable[object]:
        checked = arguments.to_events(events, self._unit)
        return ({"key": key, "score": score, "member": member} for key, score, member in checked)

    def _write(self, name: str, receipt: str, noun: str, rows: Iterable[object]) -> Call[Written]:
        def read(answer: Any) -> Written:
            return Written(answer[receipt], answer.get("ignored", 0), answer.get("dropped", 0))

        written = ignored = dropped = 0
        for count, body in bodies(rows, self._limits):
            try:
                batch = yield from self.servers.ask(name, body, read)
            except RoshiError as error:
                if not written:
                    raise
                # The server numbers the rows of each batch from 0.
                progress = (
                    f"counting from {noun} {written}, where this batch starts; earlier batches were written"
                )
                raise type(error)(f"{error} ({progress})") from None
            written += count
            ignored += batch.ignored
            dropped += batch.dropped
        return Written(written, ignored, dropped)

    def _range(self, since: Score | None, until: Score | None) -> dict[str, Any]:
        return {
            "since": arguments.to_bound(since, "since", self._unit),
            "until": arguments.to_bound(until, "until", self._unit),
        }

    def _cursor(self, given: PageCursor, field: str) -> str | None:
        if given is None or isinstance(given, str):
            return given
        if not isinstance(given, Cursor):
            raise InputError(f"{field} must be the `older` or `newer` of an earlier page, or a Cursor")
        return str(arguments.to_cursor(given, field, self._unit))


def _body(fields: dict[str, Any]) -> bytes:
    """Encode a request's fields, less those that are None."""
    return to_json({name: value for name, value in fields.items() if value is not None})


def _chosen(keys: Keys | None, options: Mapping[str, Any], known: Any = FeedOptions) -> dict[str, Any]:
    """Check the fields that choose a feed, and return those that are not at their default.

    Whether keys and parts may be left out is for the server to say, since a feed token holds its own.
    """
    feed = Feed([] if keys is None else to_keys(keys), **to_fields(options, known))
    feed.check_lists()
    fields = {name: value for name, value in feed._asdict().items() if value}
    # An empty list of keys, and a list whose name is empty, are choices too.
    if keys is not None:
        fields["keys"] = feed.keys
    if feed.keys_from is not None:
        fields["keys_from"] = feed.keys_from
    return fields


def _at_least_one(batches: Iterable[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
    """Return the batches, or else an empty one, so that a read of nothing fails where any other would."""
    return list(batches) or [(0, b"[]")]


def _readable(read: Callable[[Any], object], answer: Any) -> Any:
    """Return a batch's answer as it came. If it is malformed, `read` raises, and another server is asked."""
    read(answer)
    return answer


def _joined(answers: list[dict[str, Any]]) -> dict[str, Any]:
    """Join the answers to a read's batches into the answer to the whole read."""
    whole: dict[str, Any] = {"records": {}, "counts": {}, "scores": [], "degraded": False}
    unavailable: list[str] = []
    for answer in answers:
        whole["records"].update(answer.get("records", {}))
        whole["counts"].update(answer.get("counts", {}))
        whole["scores"].extend(answer.get("scores", []))
        unavailable.extend(answer.get("unavailable", []))
        if answer.get("degraded"):
            whole["degraded"] = True
    whole["unavailable"] = list(dict.fromkeys(unavailable))
    return whole
