"""Endpoints, and the operations of `/v1`, from which its endpoints and its OpenAPI entries are made.

To add an operation, declare its request and answer in `shapes`, give it a row in `OPERATIONS`, and write the
method of `V1` that has its name.
"""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from roshi.server.access.grants import Right
from roshi.server.api import shapes
from roshi.server.http.messages import Body, Request, Stream

#: A body is JSON, and a stream is Server-Sent Events.
Handle = Callable[[Request], Awaitable[Body | Stream]]


class Endpoint(NamedTuple):
    """A path with one method. Without `handle`, it is FastAPI's.

    `unavailable` is its status when the farm cannot answer.
    """

    right: Right
    handle: Handle | None = None
    unavailable: int = 503


class Operation(NamedTuple):
    """One operation of `/v1`. `request` and `answer` are types from `shapes`; a stream has no `answer`.

    With a `noun`, the body is an array of up to `max_events` requests, which errors call by that name.
    With `by_query`, the request may also come as the query of a GET.
    """

    summary: str
    right: Right
    request: Any
    answer: Any
    example: Any
    noun: str | None = None
    by_query: bool = False


_KEYS = ["timeline:ana", "timeline:bo"]
_EVENTS = [{"key": _KEYS[0], "score": 1700000000, "member": "post:1"}]
#: Another member, since a delete wins a tie, and the insert example would never work again.
_DELETES = [_EVENTS[0] | {"member": "post:0"}]
_HOME_FEED = {"keys_from": "follows:ana", "key_prefix": "posts:"}
#: A second example of some operations. The insert builds the feed that the others read.
HOME_FEED_EXAMPLES = {
    "insert": [
        {"key": "follows:ana", "score": 1700000000, "member": "bo"},
        {"key": "follows:ana", "score": 1700000000, "member": "cy"},
        {"key": "posts:bo", "score": 1700000100, "member": "post:2"},
        {"key": "posts:cy", "score": 1700000200, "member": "post:3"},
    ],
    "feed": _HOME_FEED | {"limit": 20},
    "count": _HOME_FEED,
    "watch": _HOME_FEED,
}
OPERATIONS = {
    "insert": Operation("Insert events", Right.INSERT, shapes.Event, shapes.Inserted, _EVENTS, "event"),
    "delete": Operation("Delete events", Right.DELETE, shapes.Event, shapes.Deleted, _DELETES, "event"),
    "remove": Operation(
        "Delete the events of a key that match",
        Right.REMOVE,
        shapes.Remove,
        shapes.Removed,
        {"key": _KEYS[0], "parts": "kind:id", "where": {"kind": ["draft"]}},
    ),
    "clear": Operation(
        "Erase keys up to a score",
        Right.CLEAR,
        shapes.Clear,
        shapes.Cleared,
        [{"key": _KEYS[1], "score": 1700000000}],
        "item",
    ),
    "select": Operation(
        "Each key's newest events", Right.READ, shapes.Select, shapes.Records, {"keys": _KEYS, "limit": 10}
    ),
    "feed": Operation(
        "One timeline over many keys, newest first",
        Right.FEED,
        shapes.Feed,
        shapes.Page,
        {"keys": _KEYS, "limit": 20},
        by_query=True,
    ),
    "groups": Operation(
        "A feed's events in groups, with exact counts",
        Right.FEED,
        shapes.Groups,
        shapes.GroupsPage,
        {"keys": _KEYS, "parts": "kind:id", "group_by": ["id"], "order": "count"},
        by_query=True,
    ),
    "count": Operation(
        "How many events each key has", Right.FEED, shapes.Count, shapes.Counts, {"keys": _KEYS, "limit": 100}
    ),
    "watch": Operation(
        "Changes as they happen, as Server-Sent Events",
        Right.FEED,
        shapes.Watch,
        None,
        {"keys": _KEYS},
        by_query=True,
    ),
    "lookup": Operation(
        "The scores of some members",
        Right.READ,
        shapes.Lookup,
        shapes.Scores,
        [{"key": _KEYS[0], "member": "post:1"}],
        "pair",
    ),
}
