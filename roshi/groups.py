"""Groups of a feed's events: what a caller asks for, and what it gets. No I/O."""

from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, get_args

from roshi.arguments import Name, check_counts, to_name
from roshi.errors import InputError
from roshi.events import CURSOR_PATTERN, DEFAULT_LIMIT, Cursor, Event, S

DEFAULT_SAMPLE = 3
GROUPS_CURSOR_PATTERN = f"{CURSOR_PATTERN}~{CURSOR_PATTERN}"

Order = Literal["newest", "count"]


class GroupsCursor(NamedTuple):
    """Where a later page of groups goes on: with the groups whose newest event is older than `below`.

    `top` lies above all that the first page saw. Later pages ignore what is newer, or else a group that
    got an event meanwhile would rise above `below` and be skipped.
    """

    top: Cursor
    below: Cursor

    def __str__(self) -> str:
        return f"{self.top}~{self.below}"

    @staticmethod
    def parse(text: object, field: str = "this") -> "GroupsCursor":
        top, _, below = text.partition("~") if isinstance(text, str) else ("", "", "")
        try:
            return GroupsCursor(Cursor.parse(top), Cursor.parse(below))
        except InputError:
            raise InputError(f"{field} is not the `older` of an earlier page of groups") from None


class Grouping(NamedTuple):
    """Which groups of a feed to give, and what to say of each."""

    limit: int = DEFAULT_LIMIT
    before: GroupsCursor | None = None
    sample: int = DEFAULT_SAMPLE
    unread_in: bytes | None = None
    order: Order = "newest"

    def checked(self) -> "Grouping":
        if self.order not in get_args(Order):
            raise InputError(f"order must be {' or '.join(get_args(Order))}")
        if self.before and self.order == "count":
            raise InputError("before cannot be combined with the order count, which gives one page")
        return self


def to_grouping(
    limit: int, before: str | None, sample: int, unread_in: Name | None, order: Order
) -> Grouping:
    """Check what a caller gave."""
    check_counts(1, limit=limit)
    check_counts(sample=sample)
    cursor = None if before is None else GroupsCursor.parse(before, "before")
    unread = None if unread_in is None else to_name(unread_in, "unread_in")
    return Grouping(limit, cursor, sample, unread, order).checked()


@dataclass(frozen=True)
class Group(Generic[S]):
    """The events that have the values in `group`, which can be passed as `where` to list or remove them.

    There are `count` of them, and `events` are the newest. `unread` is None without `unread_in`.
    """

    group: dict[str, S]
    count: int
    unread: int | None
    events: list[Event[S]]


@dataclass(frozen=True)
class Groups(Generic[S]):
    """A page of groups. Pass `older` as `before` for the next one; it is None at the end."""

    groups: list[Group[S]]
    older: str | None
    degraded: bool
    unavailable: list[S]
