"""What chooses and shapes a feed. No I/O."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from types import MappingProxyType
from typing import Any, NamedTuple, TypedDict

from roshi.arguments import Keys, Name, check_counts, to_keys, to_name
from roshi.errors import InputError
from roshi.parts import Parts, parse_parts

#: For some parts, by name, their values or the keys of their lists.
ByPart = Mapping[str, Sequence[bytes]]
_NOTHING: ByPart = MappingProxyType({})


class Feed(NamedTuple):
    """One timeline. A *list* is a key whose live members are what counts. The fields apply in this order:

    - `keys` are merged, and so is `key_prefix` + each member of the list `keys_from` that is in none of the
      lists `except_from`.
    - Only each key's newest `max_per_key` events take part.
    - `parts` names the parts of a member. Each part in `where` must have one of the values given there.
    - An event is left out if its member is in one of the lists `hide_from`, or if a part of it is in one
      of that part's lists in `hide`.
    - With `distinct`, only the newest event of a member stays.
    - Events whose parts in `group_by` are equal make a group. A count then counts groups.
    """

    keys: list[bytes]
    keys_from: bytes | None = None
    key_prefix: bytes = b""
    except_from: Sequence[bytes] = ()
    max_per_key: int | None = None
    hide_from: Sequence[bytes] = ()
    distinct: bool = False
    parts: str | None = None
    where: ByPart = _NOTHING
    hide: ByPart = _NOTHING
    group_by: Sequence[str] = ()

    @property
    def lists(self) -> list[bytes]:
        """All the lists that it reads."""
        chosen = [] if self.keys_from is None else [self.keys_from, *self.except_from]
        return list(dict.fromkeys([*chosen, *self.hiding_lists]))

    @property
    def hiding_lists(self) -> list[bytes]:
        return [*self.hide_from, *chain.from_iterable(self.hide.values())]

    @property
    def filtered(self) -> bool:
        """Whether it may leave out events of its keys."""
        return bool(
            self.max_per_key or self.hide_from or self.distinct or self.where or self.hide or self.group_by
        )

    @property
    def splitter(self) -> Parts:
        """Its `parts`, parsed. Only a feed that has some may be asked."""
        assert self.parts is not None
        return parse_parts(self.parts)

    def matches(self, members: list[bytes]) -> list[bool]:
        """Say for each member whether it meets `where`."""
        verdicts = [True] * len(members)
        for name, values in self.where.items():
            wanted, found = set(values), self.splitter.values(name, members)
            verdicts = [verdict and value in wanted for verdict, value in zip(verdicts, found, strict=True)]
        return verdicts

    def groups_of(self, members: Iterable[bytes]) -> list[tuple[bytes, ...]]:
        """Return each member's values of the parts in `group_by`."""
        return self.splitter.combinations(self.group_by, members)

    def checked(self) -> "Feed":
        """Return the feed, or raise if one of its fields cannot apply."""
        self.check_lists()
        if self.parts is not None or self.where or self.hide or self.group_by:
            self._check_parts()
        return self

    def check_lists(self) -> None:
        """Raise if a block list would seem to hold where it does nothing."""
        if self.keys_from is None and (self.key_prefix or self.except_from):
            name = "except_from" if self.except_from else "key_prefix"
            raise InputError(f"{name} needs keys_from: it does not apply to keys")

    def _check_parts(self) -> None:
        named = {"where": self.where, "hide": self.hide, "group_by": self.group_by}
        if self.parts is None:
            field = next(field for field, names in named.items() if names)
            raise InputError(f"{field} needs parts, the names of a member's parts, as in 'verb/object/actor'")
        for field, names in named.items():
            self.splitter.require(names, field)
        if len(set(self.group_by)) < len(self.group_by):
            raise InputError("group_by has a part twice")


class Lists(TypedDict, total=False):
    """The options that a watch takes too. `Feed` says what they mean."""

    keys_from: Name | None
    key_prefix: Name | None
    except_from: Keys | None
    hide_from: Keys | None
    parts: str | None
    where: Mapping[str, Keys] | None
    hide: Mapping[str, Keys] | None


class Claim(Lists, total=False):
    """What a feed token may hold beside its keys."""

    unread_in: Name | None


class FeedOptions(Lists, total=False):
    max_per_key: int | None
    distinct: bool


class CountOptions(FeedOptions, total=False):
    group_by: str | Sequence[str] | None


def to_feed(keys: Keys | None, options: Mapping[str, Any], known: Any = FeedOptions) -> Feed:
    """Check what a caller gave, and return its feed. `known` is the type of the options."""
    given = to_fields(options, known)
    if keys is None and "keys_from" not in given:
        raise InputError("give keys, or keys_from")
    return Feed([] if keys is None else to_keys(keys), **given).checked()


def to_fields(options: Mapping[str, Any], known: Any) -> dict[str, Any]:
    """Check each option by itself, and return those that are given as `Feed` holds them."""
    if unknown := options.keys() - known.__annotations__:
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    return {name: _CONVERTERS[name](value, name) for name, value in options.items() if value is not None}


def to_watched(keys: Keys | None, prefix: Name | None, lists: Mapping[str, Any]) -> Feed | bytes:
    """Return what a watch follows: the keys of a feed, or else all that begin with a prefix."""
    if prefix is None:
        if keys is None and lists.get("keys_from") is None:
            raise InputError("give keys, keys_from or a prefix")
        return to_feed(keys, lists, Lists)
    if keys is not None or any(to_fields(lists, Lists).values()) or lists.get("keys_from") is not None:
        raise InputError("a prefix cannot be combined with keys or lists")
    return to_name(prefix, "prefix")


def total_of(counts: Mapping[bytes, int], limit: int | None) -> int:
    """Return a feed's length up to `limit`, from its keys' counts."""
    total = sum(counts.values())
    return total if limit is None else min(total, limit)


def _lists(value: Any, field: str) -> list[bytes]:
    return to_keys(value)


def _positive(value: Any, field: str) -> Any:
    check_counts(1, **{field: value})
    return value


def _flag(value: object, field: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{field} must be True or False")
    return value


def _parts(value: object, field: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{field} must be text, as in 'verb/object/actor'")
    parse_parts(value)
    return value


def _names(value: object, field: str) -> list[str]:
    names: list[Any] = list(value) if isinstance(value, list | tuple) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{field} must be the name of a part, or a list of one or more")
    return names


def _by_part(value: object, field: str) -> dict[str, list[bytes]]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"{field} must be a dict with the names of parts as its keys")
    by_part = {}
    for name, given in value.items():
        several = isinstance(given, Iterable) and not isinstance(given, str | bytes | bytearray)
        by_part[name] = [to_name(one, f"{field}[{name!r}]") for one in (given if several else [given])]
    return by_part


#: Each takes an option's value and its name.
_CONVERTERS: dict[str, Callable[[Any, str], Any]] = {
    "keys_from": to_name,
    "key_prefix": to_name,
    "except_from": _lists,
    "hide_from": _lists,
    "parts": _parts,
    "where": _by_part,
    "hide": _by_part,
    "max_per_key": _positive,
    "distinct": _flag,
    "group_by": _names,
    "unread_in": to_name,
}
