"""Events, the one merge rule and the one total order. No I/O.

A member's state is a pair (score, deleted), and merging two states takes the greater pair:
the higher score wins, and a delete wins a tie. Taking a maximum is commutative, associative
and idempotent, so replicas that have seen the same writes agree, whatever the order and
however often. `cluster/write.lua` applies the same rule inside Redis.
"""

import base64
import re
import struct
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import partial
from math import isfinite, isnan
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple

from roshi.errors import InputError

# A default, which lets a plain `Event` mean `Event[bytes]`, needs Python 3.13 but for type checkers.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    S = TypeVar("S", bytes, str, default=bytes)
    When = TypeVar("When", float, datetime, default=float)
else:
    from typing import TypeVar

    S, When = TypeVar("S", bytes, str), TypeVar("When", float, datetime)

MAX_EXACT_INTEGER = 2**53
#: How many events a read gives if it is not told.
DEFAULT_LIMIT = 10
#: The units in which a score can count the time since 1970.
UNITS_PER_SECOND = {"s": 1, "ms": 1_000, "us": 1_000_000}
#: The years 2000 and 2100, in seconds since 1970.
_CENTURY_START_S, _CENTURY_END_S = 946_684_800, 4_102_444_800

#: A key's floor is the score of this member among its tombstones. No write may name it.
FLOOR = b"\x00roshi:floor:7c1e5b0a9d3f4e62b8a17f40c5d2936e"


class Event(NamedTuple, Generic[S]):
    """`member` of the set `key`, at `score`: usually a timestamp. Only a text client gives `Event[str]`."""

    key: S
    score: float
    member: S


#: `new_event((key, score, member))` is twice as fast as `Event(...)`, which is written in Python.
new_event: Callable[[tuple[bytes, float, bytes]], Event] = partial(tuple.__new__, Event)


Op = Literal["insert", "delete", "clear", "ready", "degraded", "reset"]


class Change(NamedTuple, Generic[S]):
    """One message of a watch. A `clear` has no member, and the last three ops have no key or score either.

    A watch that starts at `position` misses nothing that comes after this change. `reason` explains a
    `degraded` or a `reset`.
    """

    op: Op
    key: S | None = None
    score: float | None = None
    member: S | None = None
    position: str | None = None
    reason: str | None = None


new_change: Callable[[tuple[Any, ...]], Change] = partial(tuple.__new__, Change)


class State(NamedTuple):
    """What a replica knows of one member."""

    score: float
    deleted: bool


def merge(states: Iterable[State | None]) -> State | None:
    """Return the state that wins. None stands for a replica that has never seen the member."""
    return max(filter(None, states), default=None)


#: The total order, as a sort key: newest first is this key, descending.
order: Callable[[Event], tuple[float, bytes, bytes]] = itemgetter(1, 2, 0)


CURSOR_PATTERN = r"1\.[A-Za-z0-9_-]+"
_CURSOR_START = struct.Struct(">dI")  # the score and the member's length; the member and the key follow


class Cursor(NamedTuple, Generic[When]):
    """A point between events in the total order. Those with `order(event) < cursor` are older than it.

    No event lies on a cursor, so paging from one in either direction neither skips nor repeats.
    Without a key, the cursor lies just below (score, member) in every key. A client or a `Farm` also
    takes one whose score is a datetime, and turns that into a number of its own unit.
    """

    score: When
    member: bytes = b""
    key: bytes = b""

    @property
    def well_formed(self) -> bool:
        """Whether it is a number and bytes, as the layers below the clients need it."""
        score, member, key = self
        number = isinstance(score, int | float) and not isinstance(score, bool) and not isnan(score)
        return number and type(member) is type(key) is bytes

    def __str__(self: Any) -> str:
        """Return its `text`. A cursor that is not well formed has only a repr."""
        return self.text if self.well_formed else repr(self)

    @property
    def text(self: Any) -> str:
        """The text that `/v1` gives and takes, for a cursor that is well formed."""
        score, member, key = self
        packed = _CURSOR_START.pack(score, len(member)) + member + key
        return "1." + base64.urlsafe_b64encode(packed).decode().rstrip("=")

    @staticmethod
    def parse(text: object, field: str = "this") -> "Cursor":
        """Read a cursor's text. `field` names it in the error."""
        whole = isinstance(text, str) and re.fullmatch(CURSOR_PATTERN, text) and len(text) % 4 != 3
        packed = base64.urlsafe_b64decode(f"{text}=="[2:]) if whole else b""
        if len(packed) >= _CURSOR_START.size:
            (score, length), rest = _CURSOR_START.unpack_from(packed), packed[_CURSOR_START.size :]
            if length <= len(rest) and not isnan(score):
                return Cursor(score, rest[:length], rest[length:])
        raise InputError(f"{field} is not a cursor: pass the `older` or `newer` of an earlier page")

    @staticmethod
    def below(event: Event[Any]) -> "Cursor":
        """Return the cursor on the older side of an event."""
        key, score, member = event
        return Cursor(score, to_bytes(member, "member"), to_bytes(key, "key"))

    @staticmethod
    def above(event: Event[Any]) -> "Cursor":
        """Return the cursor on the newer side of an event."""
        key, score, member = event
        return Cursor(score, to_bytes(member, "member"), to_bytes(key, "key") + b"\0")


class Window(NamedTuple):
    """The part of the total order that a read covers, and the end that it starts from."""

    before: Cursor | None = None
    after: Cursor | None = None
    oldest_first: bool = False

    @property
    def origin(self) -> Cursor | None:
        return self.after if self.oldest_first else self.before

    def between(self, since: float | None, until: float | None) -> "Window":
        """Return the part of it whose scores run from `since` (inclusive) to `until` (exclusive)."""
        before, after, oldest_first = self
        if since is not None and (after is None or after < Cursor(since)):
            after = Cursor(since)
        if until is not None and (before is None or before > Cursor(until)):
            before = Cursor(until)
        return Window(before, after, oldest_first)

    def holds(self, event: Event) -> bool:
        point = order(event)
        return (self.before is None or point < self.before) and (self.after is None or point >= self.after)

    def has_passed(self, event: Event) -> bool:
        """Say whether a read of this window starts beyond the event, and so leaves it out."""
        if self.oldest_first:
            return self.after is not None and order(event) < self.after
        return self.before is not None and order(event) >= self.before

    def past(self, event: Event) -> "Window":
        """Return what remains once a read has come as far as this event."""
        if self.oldest_first:
            return self._replace(after=Cursor.above(event))
        return self._replace(before=Cursor.below(event))

    def through(self, event: Event) -> "Window":
        """Return what a read has covered once it has come as far as this event."""
        if self.oldest_first:
            return self._replace(before=Cursor.above(event))
        return self._replace(after=Cursor.below(event))

    def sort(self, events: list[Event]) -> None:
        events.sort(key=order, reverse=not self.oldest_first)


#: All events, newest first.
EVERYTHING = Window()


def to_bytes(value: object, field: str) -> bytes:
    """Keys and members are bytes; text stands for its UTF-8."""
    if isinstance(value, bytes):
        return value
    if not isinstance(value, str):
        raise InputError(f"{field} must be text or bytes, not {type(value).__name__}")
    try:
        return value.encode()
    except UnicodeEncodeError:
        raise InputError(f"{field} is not valid Unicode") from None


def to_score(value: object, rounding: bool = False) -> float:
    """Return a score as a finite float. An integer that would be rounded is refused, unless `rounding`."""
    if (type(value) is int or type(value) is float) and -MAX_EXACT_INTEGER < value < MAX_EXACT_INTEGER:
        return value + 0.0
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError("score must be a number")
    try:
        score = value + 0.0  # which also turns -0.0 into 0.0, as Redis does
    except OverflowError:
        raise InputError("score is too large for a float64") from None
    if not isfinite(score):
        raise InputError("score must be finite")
    if score != value and not rounding:
        raise InputError(
            f"score {value} has no exact float64 and would be rounded: use a coarser unit, "
            "such as microseconds, and keep the full id in the member"
        )
    return score


def unit_of_time(score: float) -> str | None:
    """Return the unit in which a score is a time of this century, if there is one."""
    for unit, per_second in UNITS_PER_SECOND.items():
        if _CENTURY_START_S <= score / per_second < _CENTURY_END_S:
            return unit
    return None


def plain_score(score: float) -> int | float:
    """Return a score as it is written out. A whole one has no fraction."""
    return int(score) if score.is_integer() and abs(score) <= MAX_EXACT_INTEGER else score
