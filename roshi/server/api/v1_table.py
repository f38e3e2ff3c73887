"""The operations of `/v1`, from which its endpoints and its OpenAPI entries are made.

To add one, declare its request and answer in `shapes`, give it a row here, and write the method of `V1`
that has its name.
"""

from roshi.server.access.grants import Right
from roshi.server.api import shapes
from roshi.server.api.endpoints import Operation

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
