"""The named parts of a member, such as the verb, object and actor of `like/p17/bo`. No I/O."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from roshi.errors import InputError
from roshi.events import to_bytes
from roshi.support.text import quoted

MAX_PARTS = 16
MAX_PARTS_CHARS = 256


class Parts(NamedTuple):
    """How to split a member. The last part takes the rest of it, and a part that is missing is empty."""

    names: tuple[str, ...]
    separator: bytes

    def require(self, names: Iterable[str], field: str) -> None:
        """Raise InputError unless each of the names is one of these parts."""
        for name in names:
            if name not in self.names:
                raise InputError(f"{field}: unknown part {quoted(name)}: expected {', '.join(self.names)}")

    def values(self, name: str, members: Iterable[bytes]) -> list[bytes]:
        """Return one part of each member."""
        return list(map(itemgetter(self.names.index(name)), self._split(members)))

    def combinations(self, names: Sequence[str], members: Iterable[bytes]) -> list[tuple[bytes, ...]]:
        """Return some parts of each member, in the order of `names`."""
        if len(names) == 1:
            return [(value,) for value in self.values(names[0], members)]
        return list(map(itemgetter(*map(self.names.index, names)), self._split(members)))

    def _split(self, members: Iterable[bytes]) -> list[list[bytes]]:
        count, separator = len(self.names), self.separator
        split = [member.split(separator, count - 1) for member in members]
        if min(map(len, split), default=count) < count:
            return [values + [b""] * (count - len(values)) for values in split]
        return split


@lru_cache(64)
def parse_parts(text: str) -> Parts:
    """Read names that are joined by their separator, as in "verb/object/actor".

    An underscore belongs to a name, unless there is no other separator.
    """
    if len(text) > MAX_PARTS_CHARS:
        raise InputError(f"parts is longer than the limit of {MAX_PARTS_CHARS} characters")
    between = re.search(r"\W+", text) or re.search("_+", text)
    separator = between[0] if between else "/"  # a sole part is the whole member, so any will do
    names = text.split(separator)
    if not all(re.fullmatch(r"\w+", name) for name in names):
        raise InputError(
            f"parts must be names joined by one separator, as in 'verb/object/actor', not {quoted(text)}"
        )
    if len(names) > MAX_PARTS:
        raise InputError(f"parts has more names than the limit of {MAX_PARTS}")
    if len(set(names)) < len(names):
        raise InputError(f"parts has a name twice: {quoted(text)}")
    return Parts(tuple(names), to_bytes(separator, "parts"))
