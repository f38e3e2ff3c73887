"""Holding a `/v1` request to its token's grant: to its prefixes, or to the one feed of a feed token. No I/O.

A feed token's requests come from the internet. So they have low limits, and learn nothing of the instances.
"""

from typing import Any

from roshi.errors import AccessError, InputError, OverloadedError, RoshiError, UnavailableError
from roshi.events import Event
from roshi.farm.reading.lists import FeedLimits
from roshi.feeds import Feed
from roshi.server.access.grants import Grant
from roshi.server.settings import Limits

#: What a feed token's watch gives in place of the true reasons, which name instances.
PUBLIC_REASONS = {"degraded": "too few replicas answer", "reset": "changes may be missing: read again"}
#: The fields of a claim that choose keys, and all those that a feed token's request may not have.
_KEYS = ("keys", "keys_from", "key_prefix", "except_from")
_CHOOSING = (*_KEYS, "hide_from", "hide", "prefix")


class _CountedByReading(Feed):
    """A feed that is counted as a filtered one is, and so looks at `limit` rows in all, not of each key."""

    @property
    def filtered(self) -> bool:
        return True


def confine(fields: Any, grant: Grant, limits: Limits) -> Any:
    """The checked fields of any operation, as its method is to get them. Raises if they overstep."""
    if grant.feed:
        return _with_claim(fields, grant.feed, limits)
    if type(fields) is list:
        grant.vet(item.key if type(item) is Event else item["key"] for item in fields)
    elif grant.prefixes:
        for name in ("keys", "except_from", "hide_from"):
            grant.vet(fields.get(name, ()))
        for lists in fields.get("hide", {}).values():
            grant.vet(lists)
        for name in ("key", "keys_from", "unread_in", "prefix"):
            if fields.get(name) is not None:
                grant.vet([fields[name]], "prefix" if name == "prefix" else "key")
    return fields


def _with_claim(fields: dict[str, Any], claim: dict[str, Any], limits: Limits) -> dict[str, Any]:
    """A request may narrow its token's feed, or name the token's unread key in the place of its keys."""
    unread = claim.get("unread_in")
    if "key" in fields:  # a remove
        if fields["key"] != unread:
            raise AccessError("a feed token may remove only from its unread_in key")
        return fields | _narrowed(fields, claim)
    if unread is not None and fields.get("keys") == [unread]:
        claim = {name: value for name, value in claim.items() if name not in _KEYS} | {"keys": [unread]}
        fields = fields | {"keys": None}
    if fields.get("unread_in") not in (None, unread):
        raise AccessError("a feed token chooses its own feed: leave out unread_in")
    for name in _CHOOSING:
        if fields.get(name) is not None:
            raise AccessError(f"a feed token chooses its own feed: leave out {name}")
    if fields.get("partial") and any(claim.get(name) for name in ("except_from", "hide_from", "hide")):
        raise AccessError("a feed token's lists must always hold: leave out partial")
    for name in ("limit", "max_per_key", "sample"):
        if (fields.get(name) or 0) > limits.max_feed_token_rows:
            raise InputError(f"{name} is more rows than {limits.describe('max_feed_token_rows')}")
    return fields | claim | _narrowed(fields, claim)


def _narrowed(fields: dict[str, Any], claim: dict[str, Any]) -> dict[str, Any]:
    """Return the `parts` and the `where` that hold an event to both the request's and the claim's."""
    asked, granted = fields.get("parts"), claim.get("parts")
    if None not in (asked, granted) and asked != granted:
        raise AccessError("a feed token chooses its own feed: leave out parts")
    if granted is None and (claim.get("where") or claim.get("hide")):
        raise AccessError("the token's claim feed: where and hide need parts")
    where = dict(fields.get("where", {}))
    for name, values in claim.get("where", {}).items():
        where[name] = list(set(values).intersection(where.get(name, values)))
    return {"parts": asked if granted is None else granted, "where": where}


def with_unread(feed: Feed, grant: Grant | None) -> Feed:
    """A feed token's watch also follows its unread key, so that one window sees what another marks read."""
    unread = grant.feed.get("unread_in") if grant and grant.feed else None
    return feed if unread is None or unread in feed.keys else feed._replace(keys=[*feed.keys, unread])


def bounded_count(feed: Feed, limit: int | None, limits: Limits) -> tuple[Feed, int | None]:
    """A feed token's count of events stops at its limit of rows, also if it gives none."""
    if feed.group_by:
        return feed, limit
    return _CountedByReading(*feed), limits.max_feed_token_rows if limit is None else limit


def feed_limits(usual: FeedLimits, grant: Grant, limits: Limits) -> FeedLimits:
    if grant.feed:
        return usual._replace(max_rows_looked_at=limits.max_feed_token_scan)
    return usual._replace(vet=grant.vet) if grant.prefixes else usual


def shown_to(grant: Grant | None, error: RoshiError) -> RoshiError:
    if not (grant and grant.feed) or isinstance(error, InputError | AccessError):
        return error
    if isinstance(error, OverloadedError):
        return OverloadedError("the server is overloaded: try again")
    return UnavailableError("the feed is unavailable: try again")
