"""What a token opens. No I/O."""

from collections.abc import Iterable
from enum import Flag, auto
from math import inf
from typing import Any, NamedTuple

from roshi.errors import AccessError
from roshi.support.text import quoted


class Right(Flag):
    """A right that an endpoint needs. A token file's `read` is `FEED`, `READ` and `OPERATE`."""

    NONE = 0
    #: Feed, groups, count and watch. Every feed token has it.
    FEED = auto()
    READ = auto()
    #: The endpoints for operators. They name keys and instances, so a token with prefixes lacks it.
    OPERATE = auto()
    INSERT = auto()
    DELETE = auto()
    #: A token with `DELETE` has it too. A feed token has it without `DELETE`, for its `unread_in` key.
    REMOVE = auto()
    CLEAR = auto()


_READ = Right.FEED | Right.READ | Right.OPERATE
#: The words of a token file.
RIGHTS = {
    "read": _READ,
    "insert": Right.INSERT,
    "delete": Right.DELETE | Right.REMOVE,
    "clear": Right.CLEAR,
    "write": ~Right.NONE,
}


class TokenError(AccessError):
    """A request has no valid token."""


class QuotaError(AccessError):
    """A token already holds as much as it may."""


class Grant(NamedTuple):
    """What one token opens. `digest` tells tokens apart, and with no `prefixes` it reaches every key.

    The grant of a feed token also has the fields of its `feed`, and the `secret` that signed it.
    """

    digest: bytes
    rights: Right
    name: str = ""
    prefixes: tuple[bytes, ...] = ()
    feed: Any = None
    secret: bytes = b""
    expires_at: float = inf

    def __repr__(self) -> str:
        return f"Grant({self.label})"

    @property
    def label(self) -> str:
        return self.name or "unnamed"

    def lacks(self, right: Right) -> str | None:
        """Say why it does not open an endpoint that needs this right, if it does not."""
        if right in self.rights:
            return None
        if self.feed is not None and right is Right.REMOVE:
            return "a feed token may remove only from its unread_in key, and this one has none"
        if self.feed is not None:
            return "a feed token opens only /v1/feed, /v1/groups, /v1/count, /v1/watch and /v1/remove"
        if right is Right.OPERATE and self.prefixes:
            return "a token with prefixes does not open the endpoints for operators"
        word = next(word for word, rights in RIGHTS.items() if right in rights)
        own = self.rights | Right.OPERATE  # a token with prefixes lacks that, and yet may `read`
        held = [word for word, rights in RIGHTS.items() if rights in own]
        return f"this token may only {' and '.join(held)}: it lacks the right to {word}"

    def vet(self, keys: Iterable[bytes], noun: str = "key") -> None:
        """Raise AccessError for a key that is outside its prefixes."""
        if prefixes := self.prefixes:
            for key in keys:
                if not key.startswith(prefixes):
                    raise AccessError(f"the {noun} {quoted(key)} is outside this token's prefixes")
