"""The commands that ask a server: the writes, the reads and `watch`.

They run in scripts and loops, so this module loads neither the farm nor the server.
"""

import os
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain
from typing import Annotated, Any, NamedTuple, cast

from typer import Argument, Option

from roshi.arguments import Unit, check_unit, score_of
from roshi.cli.common.consent import refuse_pattern
from roshi.cli.common.console import warn
from roshi.cli.common.groups import Group, Json
from roshi.cli.common.servers import MAX_WAIT_S, Servers
from roshi.cli.events import view as eventview
from roshi.cli.events.follow import FeedPrinter
from roshi.client import Client
from roshi.errors import ConfigError, RoshiError
from roshi.events import DEFAULT_LIMIT, UNITS_PER_SECOND, unit_of_time
from roshi.groups import DEFAULT_SAMPLE, Order
from roshi.support.text import quoted


def _unit(
    unit: Annotated[
        str, Option(help=f"What the scores count, for times: {', '.join(UNITS_PER_SECOND)} since 1970.")
    ] = "s",
) -> Unit:
    return check_unit(cast(Unit, unit))


Units = Annotated[Unit, Group(_unit)]
_A_SCORE = "A number, or a time such as 2025-03-04T12:00Z."


def _score(
    unit: Units, score: Annotated[str | None, Option(help=f"{_A_SCORE} [default: now]")] = None
) -> float:
    return score_of(datetime.now(UTC), unit) if score is None else _parse_score(score, "--score", unit)


class _Range(NamedTuple):
    since: float | None
    until: float | None
    unit: Unit


def _range(
    unit: Units,
    since: Annotated[str | None, Option(help=f"The lowest score to include. {_A_SCORE}")] = None,
    until: Annotated[str | None, Option(help="The lowest score to leave out, as --since.")] = None,
) -> _Range:
    return _Range(
        None if since is None else _parse_score(since, "--since", unit),
        None if until is None else _parse_score(until, "--until", unit),
        unit,
    )


Score = Annotated[float, Group(_score)]
Range = Annotated[_Range, Group(_range)]
Key = Annotated[str, Argument(help="The key.")]
Keys = Annotated[list[str], Argument(help="The keys.")]
Members = Annotated[list[str], Argument(help="Its members.")]
After = Annotated[str | None, Option(help="The `newer` cursor of an earlier page.")]
Partial = Annotated[
    bool, Option("--partial", help="Show what there is, even if a key is unavailable or a list degraded.")
]
MoreKeys = Annotated[
    list[str] | None, Argument(help="The keys. With --keys-from or a feed token, they are optional.")
]


def _matching(
    parts: Annotated[
        str | None, Option(help="The names of a member's parts, joined by its separator: verb/object/actor.")
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="PART=VALUE", help="Only events whose part has this value. Repeat it for several."),
    ] = None,
) -> dict[str, Any]:
    given = {"parts": parts, "where": _by_part(where, "--where")}
    return {name: value for name, value in given.items() if value is not None}


def _by_part(pairs: list[str] | None, flag: str) -> dict[str, list[bytes]] | None:
    by_part: dict[str, list[bytes]] = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not equals:
            raise ConfigError(f"{flag} takes the name of a part, = and a value, not {quoted(pair)}")
        by_part.setdefault(name, []).append(os.fsencode(value))
    return by_part or None


Matching = Annotated[dict[str, Any], Group(_matching)]
GroupBy = Annotated[
    list[str] | None, Option(metavar="PART", help="A part that makes a group. Repeat it for several.")
]


def _lists(
    matching: Matching,
    keys_from: Annotated[str | None, Option(help="A key whose members name the keys to merge.")] = None,
    key_prefix: Annotated[str | None, Option(help="Goes before each of those members.")] = None,
    except_from: Annotated[
        list[str] | None, Option(help="A key whose members are taken out of those. Repeat it for several.")
    ] = None,
    hide_from: Annotated[
        list[str] | None, Option(help="A key whose members' events are left out. Repeat it for several.")
    ] = None,
    hide: Annotated[
        list[str] | None,
        Option(metavar="PART=KEY", help="Leave out events whose part is a member of this key. Repeatable."),
    ] = None,
) -> dict[str, Any]:
    """Return the client's arguments for the lists and parts that are given."""
    single = {"keys_from": keys_from, "key_prefix": key_prefix}
    several = {"except_from": except_from, "hide_from": hide_from}
    given: dict[str, Any] = {name: os.fsencode(value) for name, value in single.items() if value is not None}
    given |= {name: _raw(values) for name, values in several.items() if values}
    if hide:
        given["hide"] = _by_part(hide, "--hide")
    return given | matching


Lists = Annotated[dict[str, Any], Group(_lists)]


def _filters(
    max_per_key: Annotated[
        int | None, Option(min=1, help="Only so many of each key's newest events.")
    ] = None,
    distinct: Annotated[bool, Option("--distinct", help="Each member once, at its newest event.")] = False,
) -> dict[str, Any]:
    return {
        name: value for name, value in {"max_per_key": max_per_key, "distinct": distinct}.items() if value
    }


Filters = Annotated[dict[str, Any], Group(_filters)]


def insert(key: Key, members: Members, servers: Servers, score: Score, json: Json = False) -> None:
    """Add members to a key. Of all writes to a member, the one with the highest score counts."""
    with servers.client() as client:
        written = client.insert((os.fsencode(key), score, member) for member in _raw(members))
        cause = _why_ignored(client, os.fsencode(key), score) if written.ignored else ""
    eventview.receipt("inserted", written, score, json, cause)


def delete(key: Key, members: Members, servers: Servers, score: Score, json: Json = False) -> None:
    """Remove members from a key, unless they were inserted with a score above --score."""
    name, names = os.fsencode(key), _raw(members)
    left: list[tuple[bytes, float]] = []
    with servers.client() as client:
        written = client.delete((name, score, member) for member in names)
        try:
            found = client.lookup((name, member) for member in names).scores
            left = [
                (member, at) for member, at in zip(names, found, strict=True) if at is not None and at > score
            ]
        except RoshiError as error:  # the delete itself has succeeded
            warn(f"cannot tell whether a member with a higher score is still there: {error}")
    eventview.receipt("deleted", written, score, json, "the key is cleared up to that score already", left)


def _why_ignored(client: Client, key: bytes, score: float) -> str:
    """Name the likely reason why a key kept an insert out. Most often, the score is in another unit."""
    cause = "the key was cleared up to that score or above, or its policy's --max-age has passed"
    given, usual = unit_of_time(score), None
    with suppress(RoshiError):  # the token may have no right to read
        for newest in client.select(key, limit=1).records[key]:
            usual = unit_of_time(newest.score)
    if usual and usual != given:
        return f"{cause}. Its scores are times in {usual}, and this one is not: give --unit {usual}"
    if given and not usual:
        return f"{cause}. This score is a time in {given}: if the key takes another unit, give --unit"
    return cause


def remove(key: Key, servers: Servers, scores: Range, matching: Matching, json: Json = False) -> None:
    """Delete each event of a key that matches, at its own score. With no option, that is all of them."""
    with servers.client() as client:
        removed = client.remove(os.fsencode(key), **matching, since=scores.since, until=scores.until)
    eventview.removed(removed, json)


def clear(
    keys: Keys,
    servers: Servers,
    score: Score,
    force: Annotated[
        bool,
        Option(
            "--force",
            help="Take a score that does not fit the unit of a key's scores.",
            allow_from_autoenv=False,
        ),
    ] = False,
    json: Json = False,
) -> None:
    """Erase all that the keys hold at or below --score, and ignore writes with such scores from now on."""
    with servers.client() as client:
        cleared = client.clear([(key, score) for key in _raw(keys)], force=force)
        try:
            found = client.select(_raw(keys), limit=1).records
            left = [newest for key in _raw(keys) for newest in found[key] if newest.score > score]
        except RoshiError as error:  # the clear itself has succeeded
            warn(f"cannot tell whether events with a higher score are still there: {error}")
            left = []
    eventview.cleared(cleared, score, json, left)


def select(
    keys: Keys,
    servers: Servers,
    scores: Range,
    offset: Annotated[int, Option(min=0, help="Events to skip in each key.")] = 0,
    limit: Annotated[int, Option(min=0, help="The most events of each key.")] = DEFAULT_LIMIT,
    json: Json = False,
) -> None:
    """Show each key's newest events."""
    with servers.client() as client:
        found = client.select(_raw(keys), offset=offset, limit=limit, since=scores.since, until=scores.until)
    eventview.show(list(chain.from_iterable(found.records.available.values())), found, scores.unit, json)


def feed(
    keys: MoreKeys = None,
    *,
    servers: Servers,
    scores: Range,
    lists: Lists,
    filters: Filters,
    limit: Annotated[
        int, Option(min=1, help="The most events; with --follow, to start with.")
    ] = DEFAULT_LIMIT,
    before: Annotated[str | None, Option(help="The `older` cursor of an earlier page.")] = None,
    after: After = None,
    follow: Annotated[
        bool, Option("--follow", "-f", help="Print oldest first, and go on as events arrive.")
    ] = False,
    interval: Annotated[
        float, Option(min=0.01, max=MAX_WAIT_S, help="For --follow without a journal: seconds between polls.")
    ] = 0.5,
    cursors: Annotated[bool, Option("--cursors", help="Show the cursor below each event.")] = False,
    partial: Partial = False,
    json: Json = False,
) -> None:
    """Show one timeline over all the keys, newest first."""
    since, until, unit = scores
    chosen = _chosen(keys, lists, servers)
    with servers.client() as client:
        if follow and (before or until is not None):
            raise ConfigError(f"--follow and {'--before' if before else '--until'} cannot be combined")
        if follow and partial:
            raise ConfigError("--follow and --partial cannot be combined")
        if follow:
            FeedPrinter(client, chosen, filters, after, since, json).run(limit, interval)
        page = client.feed(
            **chosen,
            **filters,
            limit=limit,
            before=before,
            after=after,
            since=since,
            until=until,
            cursors=cursors,
            partial=partial,
        )
    eventview.show(page.events, page, unit, json, page.cursors, older=page.older, newer=page.newer)


def groups(
    keys: MoreKeys = None,
    *,
    servers: Servers,
    scores: Range,
    lists: Lists,
    filters: Filters,
    group_by: GroupBy = None,
    sample: Annotated[int, Option(min=0, help="The most events of each group.")] = DEFAULT_SAMPLE,
    unread_in: Annotated[str | None, Option(help="An event is unread if its member is in this key.")] = None,
    order: Annotated[str, Option(help="newest, or count for one page of the largest groups.")] = "newest",
    limit: Annotated[int, Option(min=1, help="The most groups.")] = DEFAULT_LIMIT,
    before: Annotated[str | None, Option(help="The `older` cursor of an earlier page.")] = None,
    partial: Partial = False,
    json: Json = False,
) -> None:
    """Show a feed's events in groups, each with its exact count and its newest members."""
    if not group_by:
        raise ConfigError("give --group-by, with one of the names in --parts")
    with servers.client() as client:
        found = client.groups(
            **_chosen(keys, lists, servers),
            **filters,
            group_by=group_by,
            sample=sample,
            unread_in=None if unread_in is None else os.fsencode(unread_in),
            order=cast(Order, order),
            limit=limit,
            before=before,
            since=scores.since,
            until=scores.until,
            partial=partial,
        )
    eventview.groups(found, json)


def count(
    keys: MoreKeys = None,
    *,
    servers: Servers,
    scores: Range,
    lists: Lists,
    filters: Filters,
    group_by: GroupBy = None,
    after: After = None,
    limit: Annotated[int | None, Option(min=1, help="Stop counting a key at this number.")] = None,
    partial: Partial = False,
    json: Json = False,
) -> None:
    """Show how many events each key has. With a feed's options, show its length, or its number of groups."""
    if group_by:
        filters = filters | {"group_by": group_by}
    with servers.client() as client:
        found = client.count(
            **_chosen(keys, lists, servers),
            **filters,
            limit=limit,
            after=after,
            since=scores.since,
            until=scores.until,
            partial=partial,
        )
    eventview.counts(found, json)


def watch(
    keys: MoreKeys = None,
    *,
    servers: Servers,
    prefix: Annotated[
        str | None, Option(help='In place of keys: all that begin so. "" for all keys.')
    ] = None,
    lists: Lists,
    position: Annotated[
        str | None, Option(help="Start after an earlier change. --json shows each one's.")
    ] = None,
    json: Json = False,
) -> None:
    """Print inserts, deletes and clears as they happen, until it is stopped."""
    has_both = prefix is not None and (keys or lists)
    has_neither = prefix is None and not (keys or lists or servers.may_be_feed_token)
    if has_both or has_neither:
        raise ConfigError("give either keys or --prefix")
    refuse_pattern(prefix or "")
    chosen = _chosen(keys, lists, servers) if prefix is None else {"prefix": os.fsencode(prefix)}
    with servers.client() as client:
        for change in client.watch(**chosen, position=position):
            eventview.change(change, json)


def _chosen(keys: list[str] | None, lists: dict[str, Any], servers: Servers) -> dict[str, Any]:
    if not keys and "keys_from" not in lists and servers.may_be_feed_token:
        return lists
    if not keys and "keys_from" not in lists:
        raise ConfigError("give keys, or --keys-from")
    return {"keys": _raw(keys or []), **lists}


def lookup(key: Key, members: Members, servers: Servers, json: Json = False) -> None:
    """Show the score of each member of a key, or `absent` if it was never inserted or is deleted."""
    with servers.client() as client:
        found = client.lookup((os.fsencode(key), member) for member in _raw(members))
    eventview.scores(_raw(members), found, json)


def _raw(arguments: list[str]) -> list[bytes]:
    """Return the bytes that the shell passed, UTF-8 or not."""
    return [os.fsencode(argument) for argument in arguments]


def _parse_score(text: str, flag: str, unit: Unit) -> float:
    for parse in (int, float):  # int first, so that one too large is refused and not rounded
        with suppress(ValueError):
            return parse(text)
    with suppress(ValueError):
        return score_of(datetime.fromisoformat(text), unit)
    raise ConfigError(
        f"{flag} must be a number, or a time with its zone such as 2025-03-04T12:00Z, not {quoted(text)}"
    )
