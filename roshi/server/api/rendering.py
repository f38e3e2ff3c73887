"""Writing answers as JSON, so that a large one neither stalls a worker nor fills its memory.

msgspec writes a small answer in one go. A large one is written as a series of short parts, which `collect`
joins into a few pieces.
"""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from operator import itemgetter
from typing import Any

import msgspec

from roshi.cluster.reads import Page, Rows, events_of
from roshi.errors import AnswerTooLargeError, InputError
from roshi.events import MAX_EXACT_INTEGER, Cursor, Event
from roshi.groups import Group
from roshi.server.http.messages import Body
from roshi.server.settings import Limits
from roshi.support.text import quoted

#: A part has this many events, or the lower number if their members would be more than a piece.
EVENTS_PER_PART, LONG_EVENTS_PER_PART = 100, 4
MAX_KEYS_IN_ONE_GO = 8
#: Other requests have their turn after each piece.
PIECE_BYTES = 2**18

#: Bytes come out as base64.
to_json = msgspec.json.Encoder().encode
_from_json = msgspec.json.Decoder().decode

#: Gives some events, the highest score first, in the form that `to_json` takes.
Encoder = Callable[[Page], list[Any]]
#: Gives a key in that form.
Namer = Callable[[bytes], Any]

_member = itemgetter(2)
_MIN_EXACT_INTEGER = -MAX_EXACT_INTEGER


class _Row(msgspec.Struct, gc=False):
    key: bytes | str
    score: Any
    member: bytes | str


class _RowWithCursor(_Row):
    cursor: str


class EventEncoder:
    """Gives events in the form that `to_json` takes, as text or for base64. Whole scores have no fraction.

    `spell_huge` gives the form of the scores beyond the exact integers.
    """

    def __init__(self, *, text: bool, spell_huge: Callable[[float], Any] = float) -> None:
        self._text, self._spell_huge = text, spell_huge

    def encode(self, page: Page) -> list[_Row]:
        keys: Iterable[Any]
        members: Iterable[Any]
        try:
            if isinstance(page, Rows):
                key, flat = page
                spelt = b",".join(flat[1::2])
                if spelt.translate(None, b"-0123456789.,"):  # an exponent may hide a whole number
                    return self.encode(events_of(page))
                scores, members = _from_json(b"[%b]" % spelt), flat[::2]
                keys = repeat(key.decode() if self._text and flat else key)
            else:
                keys, floats, members = zip(*page, strict=True) if page else ((), (), ())
                scores = [int(score) if score.is_integer() else score for score in floats]
                keys = map(bytes.decode, keys) if self._text else keys
            # The highest score is first, so huge ones lie at an end.
            if scores and (scores[0] > MAX_EXACT_INTEGER or scores[-1] < _MIN_EXACT_INTEGER):
                scores = [self._spell_huge(float(s)) if abs(s) > MAX_EXACT_INTEGER else s for s in scores]
            return list(map(_Row, keys, scores, map(bytes.decode, members) if self._text else members))
        except UnicodeDecodeError as error:
            raise _not_text(error.object) from None


base64_events = EventEncoder(text=False).encode
text_events = EventEncoder(text=True).encode


def with_cursors(encode: Encoder, page: Page) -> list[_RowWithCursor]:
    """As `encode`, with the cursor below each event."""
    return [
        _RowWithCursor(row.key, row.score, row.member, Cursor.below(event).text)
        for row, event in zip(encode(page), events_of(page), strict=True)
    ]


async def array_body(opening: bytes, events: list[Event], encode: Encoder, limits: Limits) -> Body:
    """Write an answer up to the end of its array of events. The caller adds the rest to the last piece."""
    if _is_large(events):
        return await collect(opening, array_parts(events, encode), limits)
    return [opening + to_json(encode(events))]


async def records_body(pages: dict[bytes, Page], name: Namer, encode: Encoder, limits: Limits) -> Body:
    """Write an answer up to the end of its `records`, which has each key's events. It may empty `pages`."""
    if len(pages) > MAX_KEYS_IN_ONE_GO or any(map(_is_large, pages.values())):
        return await collect(b'{"records":', _records_parts(pages, name, encode), limits)
    records = {}
    for key, page in pages.items():
        records[name(key)] = encode(page)
    return [b'{"records":' + to_json(records)]


def array_parts(events: list[Event], encode: Encoder) -> Iterator[bytes]:
    """Write the events as a JSON array. It may empty the list, so that they are freed as their JSON grows."""
    if not _is_large(events):
        yield to_json(encode(events))
        return
    events.reverse()
    separator = b"["
    while events:
        yield separator
        count = LONG_EVENTS_PER_PART if _is_large(events[-EVENTS_PER_PART:]) else EVENTS_PER_PART
        part = events[-count:]
        del events[-count:]
        part.reverse()
        yield to_json(encode(part)).removeprefix(b"[").removesuffix(b"]")
        separator = b","
    yield b"]"


def _records_parts(pages: dict[bytes, Page], name: Namer, encode: Encoder) -> Iterator[bytes]:
    """Write an object with each key's events. It empties `pages`."""
    yield b"{"
    for index, key in enumerate(list(pages)):
        yield b"%b%b:" % (b"," if index else b"", to_json(name(key)))
        yield from array_parts(events_of(pages.pop(key)), encode)
    yield b"}"


def groups_parts(groups: list[Group], name: Namer, encode: Encoder) -> Iterator[bytes]:
    """Write the groups as a JSON array, in parts."""
    yield b"["
    for index, group in enumerate(groups):
        unread = b"" if group.unread is None else b',"unread":%d' % group.unread
        values = to_json({part: _spelt(value, name) for part, value in group.group.items()})
        yield b'%b{"group":%b,"count":%d%b,"events":' % (b"," if index else b"", values, group.count, unread)
        yield from array_parts(group.events, encode)
        yield b"}"
    yield b"]"


def _spelt(value: bytes, name: Namer) -> Any:
    try:
        return name(value)
    except UnicodeDecodeError:
        raise _not_text(value) from None


def _not_text(value: bytes) -> InputError:
    return InputError(f"the stored value {quoted(value)} is not UTF-8: ask with ?encoding=base64")


def flag_parts(degraded: bool, unavailable: list[bytes], name: Namer) -> Iterator[bytes]:
    """Write the fields that a read has only when they apply."""
    if degraded:
        yield b',"degraded":true'
    if unavailable:
        for index, key in enumerate(unavailable):
            yield (b"," if index else b',"unavailable":[') + to_json(name(key))
        yield b"]"


def read_flags(degraded: bool, unavailable: list[bytes], name: Namer) -> bytes:
    return b"".join(flag_parts(degraded, unavailable, name)) if degraded or unavailable else b""


async def collect(opening: bytes, parts: Iterable[bytes], limits: Limits) -> Body:
    """Join the parts into pieces. The caller adds the answer's closing to the last one."""
    pieces, piece, size, total = [], [opening], 0, 0
    for part in parts:
        piece.append(part)
        if (size := size + len(part)) > PIECE_BYTES:
            if (total := total + size) > limits.max_json_bytes:
                raise AnswerTooLargeError(f"the answer has more than {limits.max_json_bytes} bytes of JSON")
            pieces.append(b"".join(piece))
            piece, size = [], 0
            await asyncio.sleep(0)
    pieces.append(b"".join(piece))
    return pieces


def _is_large(page: Page) -> bool:
    if isinstance(page, Rows):
        return len(page.flat) > 2 * EVENTS_PER_PART or len(b"".join(page.flat)) > PIECE_BYTES
    return len(page) > EVENTS_PER_PART or sum(map(len, map(_member, page))) > PIECE_BYTES
