"""A reader's place in each journal, and its text. docs/formats.md describes that. No I/O."""

import base64
import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self
from zlib import crc32

import msgpack

from roshi.errors import InputError
from roshi.pool.journal.stream import Place, check_of, id_of, time_of

MAX_CHARS = 2**15
POSITION_PATTERN = r"p1\.[A-Za-z0-9_-]+"
_TEXT = re.compile(POSITION_PATTERN)
_NUMBERS_PER_MARK = 3
#: What stands for the time of a place that lies before a journal's first entry.
_AT_TIME_ZERO = -1


class Mark(NamedTuple):
    """The place up to which one instance's journal was read, if there is any.

    The `tag` is made of the instance's name. The address is known only in the process that made the mark.
    """

    tag: int
    place: Place | None
    address: str | None = None


def tag_of(name: str) -> int:
    return crc32(name.encode()) & 0xFFFF


@dataclass(frozen=True)
class Position:
    """A place in each of a farm's journals, with what a later reader needs to judge them.

    `farm` is a hash of the farm's id, and `epoch` the latest at which its reader was sure of all. `layout` is
    the fingerprint of the oldest layout that took writes then, which could do without the journals of any
    `spare` instances. A feed's position is good only until `expires_ms`, when a member of a list expires.
    """

    farm: int
    epoch: int
    layout: int
    spare: int
    marks: tuple[Mark, ...]
    expires_ms: int | None = None

    @cached_property
    def time_ms(self) -> int:
        """The time of its newest place."""
        return max((time_of(mark.place) for mark in self.marks if mark.place), default=0)

    @cached_property
    def text(self) -> str:
        numbers: list[int | None] = [self.farm, self.epoch, self.layout, self.spare, self.time_ms]
        for mark in self.marks:
            numbers += _numbers_of(mark, self.time_ms)
        if self.expires_ms is not None:
            numbers.append(self.expires_ms)
        return "p1." + base64.urlsafe_b64encode(msgpack.packb(numbers)).decode().rstrip("=")

    @classmethod
    def parse(cls, text: object) -> Self:
        try:
            if not (isinstance(text, str) and len(text) <= MAX_CHARS and _TEXT.fullmatch(text)):
                raise ValueError
            packed = base64.urlsafe_b64decode(text.removeprefix("p1.") + "==")
            farm, epoch, layout, spare, newest_ms, *rest = msgpack.unpackb(packed)
            _require_integers(farm, epoch, layout, spare, newest_ms)
            expires_ms = None
            if len(rest) % _NUMBERS_PER_MARK == 1:
                expires_ms = rest.pop()
                _require_integers(expires_ms)
            starts = range(0, len(rest), _NUMBERS_PER_MARK)
            marks = tuple(_mark_of(newest_ms, *rest[at : at + _NUMBERS_PER_MARK]) for at in starts)
            if not marks:
                raise ValueError
        except (ValueError, TypeError):
            raise InputError("this is not a position: pass the `id` of a watch's message") from None
        return cls(farm, epoch, layout, spare, marks, expires_ms)


def _numbers_of(mark: Mark, newest_ms: int) -> tuple[int, int | None, int]:
    if mark.place is None:
        return mark.tag << 16, None, 0
    ms, sequence = id_of(mark.place)
    return mark.tag << 16 | check_of(mark.place), newest_ms - ms if ms else _AT_TIME_ZERO, sequence


def _mark_of(newest_ms: int, tag_and_check: int, before_ms: int | None, sequence: int) -> Mark:
    _require_integers(tag_and_check, sequence)
    tag, check = divmod(tag_and_check, 2**16)
    if before_ms is None:
        return Mark(tag, None)
    ms = 0 if before_ms == _AT_TIME_ZERO else newest_ms - before_ms
    _require_integers(ms)
    return Mark(tag, b"%d-%d %d" % (ms, sequence, check))


def _require_integers(*numbers: object) -> None:
    for number in numbers:
        if type(number) is not int or not 0 <= number < 2**63:
            raise ValueError
