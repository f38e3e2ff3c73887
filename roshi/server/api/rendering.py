"""Writing answers as JSON, so that a large one neither stalls a worker nor fills its memory.

msgspec writes a small answer in one go. A large one is written as a series of short parts, which `collect`
joins into a few pieces.
"""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any

import msgspec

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

#: Gives some events, which are sorted by score, in the form that `to_json` takes.
Encoder = Callable[[list[Event]], list[Any]]
#: Gives a key in that form.
Namer = Callable[[bytes], Any]

_member = itemgetter(2)


class _Row(msgspec.Struct, gc=False):
    key: bytes | str
    score: Any
    member: bytes | str


class _RowWithCursor(_Row):
    cursor: str


def base64_events(events: list[Event], spell_huge: Callable[[float], Any] = float) -> list[_Row]:
    """Whole scores have no fraction. `spell_huge` gives the form of those beyond the exact integers."""
    rows = [_Row(key, int(score) if score.is_integer() else score, member) for key, score, member in events]
    return _respelt(rows, spell_huge)


def text_events(events: list[Event]) -> list[_Row]:
    try:
        rows = [
            _Row(key.decode(), int(score) if score.is_integer() else score, member.decode())
            for key, score, member in events
        ]
    except UnicodeDecodeError as error:
        raise _not_text(error.object) from None
    return _respelt(rows, float)


def _respelt(rows: list[_Row], spell: Callable[[float], Any]) -> list[_Row]:
    """Give the scores beyond the exact integers their form. The rows are sorted, so such lie at an end."""
    if rows and (rows[0].score > MAX_EXACT_INTEGER or rows[-1].score < -MAX_EXACT_INTEGER):
        for row in rows:
            if abs(row.score) > MAX_EXACT_INTEGER:
                row.score = spell(float(row.score))
    return rows


def with_cursors(encode: Encoder, events: list[Event]) -> list[_RowWithCursor]:
    """As `encode`, with the cursor below each event."""
    return [
        _RowWithCursor(row.key, row.score, row.member, str(Cursor.below(event)))
        for row, event in zip(encode(events), events, strict=True)
    ]


async def array_body(opening: bytes, events: list[Event], encode: Encoder, limits: Limits) -> Body:
    """Write an answer up to the end of its array of events. The caller adds the rest to the last piece."""
    if _are_large(events):
        return await collect(opening, array_parts(events, encode), limits)
    return [opening + to_json(encode(events))]


async def records_body(pages: dict[bytes, list[Event]], name: Namer, encode: Encoder, limits: Limits) -> Body:
    """Write an answer up to the end of its `records`, an object with each key's events."""
    if len(pages) > MAX_KEYS_IN_ONE_GO or any(map(_are_large, pages.values())):
        return await collect(b'{"records":', _records_parts(pages, name, encode), limits)
    records = {}
    for key, page in pages.items():
        records[name(key)] = encode(page)
    return [b'{"records":' + to_json(records)]


def array_parts(events: list[Event], encode: Encoder) -> Iterator[bytes]:
    """Write the events as a JSON array. It may empty the list, so that they are freed as their JSON grows."""
    if not _are_large(events):
        yield to_json(encode(events))
        return
    events.reverse()
    separator = b"["
    while events:
        yield separator
        count = LONG_EVENTS_PER_PART if _are_large(events[-EVENTS_PER_PART:]) else EVENTS_PER_PART
        part = events[-count:]
        del events[-count:]
        part.reverse()
        yield to_json(encode(part)).removeprefix(b"[").removesuffix(b"]")
        separator = b","
    yield b"]"


def _records_parts(pages: dict[bytes, list[Event]], name: Namer, encode: Encoder) -> Iterator[bytes]:
    """Write an object with each key's events. It empties `pages`."""
    yield b"{"
    for index, key in enumerate(list(pages)):
        yield b"%b%b:" % (b"," if index else b"", to_json(name(key)))
        yield from array_parts(pages.pop(key), encode)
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


def _are_large(events: list[Event]) -> bool:
    return len(events) > EVENTS_PER_PART or sum(map(len, map(_member, events))) > PIECE_BYTES
