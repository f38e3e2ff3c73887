"""The requests and answers of `/v1`, each declared once.

`validation` checks requests against these types, and `openapi` describes both. The type variables stand
for what depends on the server's limits and the request's encoding; `validation.bind` fills them in.
"""

from typing import Annotated, Any, Generic, Literal, NotRequired, Required, TypeVar

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema
from typing_extensions import TypedDict  # pydantic refuses the one in Python 3.11's typing

from roshi.events import CURSOR_PATTERN, DEFAULT_LIMIT, MAX_EXACT_INTEGER, Cursor, to_score
from roshi.farm.changes.position import POSITION_PATTERN, Position
from roshi.groups import DEFAULT_SAMPLE, GROUPS_CURSOR_PATTERN, GroupsCursor, Order

Key = TypeVar("Key")
Member = TypeVar("Member")
Keys = TypeVar("Keys")
Members = TypeVar("Members")


def _whole(value: Any) -> Any:
    return int(value) if type(value) is float and value.is_integer() else value


def _as_list(value: Any) -> Any:
    return [value] if type(value) is str else value


def _default(value: int) -> Any:
    return Field(json_schema_extra={"default": value})


#: Nearly all scores pass the first branch, without a call to Python. `to_score` judges the rest.
Score = Annotated[
    Annotated[float, Field(strict=True, gt=-MAX_EXACT_INTEGER, lt=MAX_EXACT_INTEGER)]
    | Annotated[float, PlainValidator(lambda value: to_score(value))],
    Field(union_mode="left_to_right"),
    WithJsonSchema({"type": "number"}),
]
Natural = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Positive = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
CursorText = Annotated[str, Field(pattern=f"^{CURSOR_PATTERN}$")]
GivenCursor = Annotated[
    Cursor, PlainValidator(lambda text: Cursor.parse(text), json_schema_input_type=CursorText)
]
PositionText = Annotated[str, Field(pattern=f"^{POSITION_PATTERN}$")]
GivenPosition = Annotated[
    Position, PlainValidator(lambda text: Position.parse(text), json_schema_input_type=PositionText)
]
GroupsCursorText = Annotated[str, Field(pattern=f"^{GROUPS_CURSOR_PATTERN}$")]
GivenGroupsCursor = Annotated[
    GroupsCursor,
    PlainValidator(lambda text: GroupsCursor.parse(text), json_schema_input_type=GroupsCursorText),
]
#: A lone string stands for a list of one, so that a group's values can be sent as `where`.
_ONE_OR_MORE = BeforeValidator(_as_list, json_schema_input_type=list[str] | str)
GroupBy = Annotated[list[str], Field(min_length=1), _ONE_OR_MORE]


class Event(TypedDict, Generic[Key, Member]):
    key: Key
    score: Score
    member: Member


class Lookup(TypedDict, Generic[Key, Member]):
    key: Key
    member: Member


class Clear(TypedDict, Generic[Key]):
    key: Key
    score: Annotated[Score, Field(description="All that the key holds at or below this score is erased.")]
    force: NotRequired[
        Annotated[bool, Field(description="Take a score that is far ahead for the unit of the key's scores.")]
    ]


class Bounds(TypedDict, total=False):
    since: Annotated[Score | None, Field(description="Only events with this score or more.")]
    until: Annotated[Score | None, Field(description="Only events with a lower score.")]


class _Selected(TypedDict, Generic[Keys]):
    keys: Keys


class Select(_Selected[Keys], Bounds, total=False):
    offset: Annotated[Natural, _default(0), Field(description="Events of each key to skip.")]
    limit: Annotated[Natural, _default(DEFAULT_LIMIT), Field(description="The most events of each key.")]


class Matching(TypedDict, Generic[Members], total=False):
    parts: Annotated[
        str | None,
        Field(description="The names of a member's parts, joined by its separator: `verb/object/actor`."),
    ]
    where: Annotated[
        dict[str, Annotated[Members, _ONE_OR_MORE]],
        Field(description="For some parts, the values that they may have. Other events are left out."),
    ]


class Chosen(Matching[Members], Generic[Key, Keys, Members], total=False):
    keys: Annotated[Keys, Field(description="The keys to merge. Give these, `keys_from`, or both.")]
    keys_from: Annotated[Key | None, Field(description="A key whose members name the keys to merge.")]
    key_prefix: Annotated[Key | None, Field(description="Goes before each member of `keys_from`.")]
    except_from: Annotated[
        Keys, Field(description="Keys whose members are taken out of those of `keys_from`.")
    ]
    hide_from: Annotated[
        Keys, Field(description="An event whose member is in one of these keys is left out.")
    ]
    hide: Annotated[
        dict[str, Annotated[Keys, _ONE_OR_MORE]],
        Field(description="For some parts, keys. An event whose part is a member of one is left out."),
    ]


class Claim(Chosen[Key, Keys, Members], total=False):
    """The claim `feed` of a feed token."""

    unread_in: Key | None


class Filtered(Chosen[Key, Keys, Members], Bounds, total=False):
    max_per_key: Annotated[Positive | None, Field(description="Only so many of each key's newest events.")]
    distinct: Annotated[bool, Field(description="Each member stands once, at its newest event.")]
    partial: Annotated[bool, Field(description="Answer even if a key is unavailable or a list degraded.")]


class Shaped(Filtered[Key, Keys, Members], total=False):
    cursors: Annotated[bool, Field(description="In a feed, each event also has a `cursor`.")]


class Feed(Shaped[Key, Keys, Members], total=False):
    limit: Annotated[Positive, _default(DEFAULT_LIMIT), Field(description="The most events.")]
    before: Annotated[
        GivenCursor | None, Field(description="A page's `older`: the events just older than it.")
    ]
    after: Annotated[
        GivenCursor | None,
        Field(description="A page's `newer`: the events just newer than it. Not with `before`."),
    ]


class Count(Shaped[Key, Keys, Members], total=False):
    after: Annotated[GivenCursor | None, Field(description="A page's `newer`: only events newer than it.")]
    limit: Annotated[Natural | None, Field(description="Stop counting at this number.")]
    group_by: Annotated[GroupBy, Field(description="Count the groups that these parts make, as `total`.")]


class Groups(Filtered[Key, Keys, Members], total=False):
    group_by: Required[Annotated[GroupBy, Field(description="The parts that make a group.")]]
    sample: Annotated[Natural, _default(DEFAULT_SAMPLE), Field(description="The most events of each group.")]
    unread_in: Annotated[Key | None, Field(description="An event is unread if its member is in this key.")]
    order: Annotated[Order, Field(description="`newest`, or `count` for one page of the largest groups.")]
    limit: Annotated[Positive, _default(DEFAULT_LIMIT), Field(description="The most groups.")]
    before: Annotated[GivenGroupsCursor | None, Field(description="A page's `older`: the groups after it.")]


class Remove(Matching[Members], Bounds, Generic[Key, Members]):
    key: Key


class Watch(Chosen[Key, Keys, Members], total=False):
    prefix: Annotated[
        Key | None, Field(description="In place of keys: all that begin so. Empty for the whole farm.")
    ]
    position: Annotated[
        GivenPosition | None,
        Field(description="An earlier message's `id`. The header Last-Event-ID overrides it."),
    ]


class Written(TypedDict, total=False):
    ignored: Annotated[Positive, Field(description="Events that a floor or a max age kept out.")]
    dropped: Annotated[Positive, Field(description="Older entries that a max size pushed out.")]


class Inserted(Written):
    inserted: Natural


class Deleted(Written):
    deleted: Natural


class Cleared(TypedDict):
    cleared: Natural


class Removed(TypedDict):
    removed: Natural


class Flags(TypedDict, total=False):
    degraded: Annotated[
        Literal[True], Field(description="Too few replicas answered to be sure of every write.")
    ]
    unavailable: Annotated[list[str], Field(description="Keys that no replica answered for.")]


class Records(Flags):
    records: dict[str, list[Event[str, str]]]


class FeedEvent(TypedDict):
    key: str
    score: Score
    member: str
    cursor: NotRequired[Annotated[CursorText, Field(description="As `before`, it goes on from this event.")]]


class Page(Flags):
    events: list[FeedEvent]
    older: CursorText | None
    newer: CursorText


class Group(TypedDict):
    group: Annotated[dict[str, str], Field(description="Its values of the parts in `group_by`.")]
    count: Natural
    unread: NotRequired[Annotated[Natural, Field(description="Only with `unread_in`.")]]
    events: list[Event[str, str]]


class GroupsPage(Flags):
    groups: list[Group]
    older: GroupsCursorText | None


class Counts(Flags):
    counts: dict[str, Natural]
    total: NotRequired[Annotated[Natural, Field(description="With any field of a home feed: its length.")]]


class Scores(Flags):
    scores: Annotated[
        list[float | Literal["unavailable"] | None],
        Field(description="In the order asked. Null means that the member is absent or deleted."),
    ]


class Error(TypedDict):
    error: str
    code: Natural
    description: str
    kind: NotRequired[Literal["quorum", "overloaded", "unavailable"]]
