"""JSON bodies, given to a parser in bounded parts.

A parser holds the event loop until it is done, and builds up to 30 bytes of objects for each byte of
tiny values. So a long array is cut between its elements and parsed piece by piece, and any other long
value is first checked for how much it holds. Nothing here decides what is valid: the parser sees all.
"""

import asyncio
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

from roshi.errors import InputError
from roshi.server.settings import Limits

T = TypeVar("T")

#: This much is parsed in one go, whatever it holds.
PIECE_BYTES = 2**16
#: The strings, brackets and commas that a longer value may have, besides those of a list of keys.
MAX_TOKENS = 30_000
_MAX_DEPTH = 1_000  # more than the parsers take

# These patterns run on a body whose escapes are masked, so a string ends at the next quote.
_STRING = rb'"[^"]*+"'
_TOKEN = re.compile(_STRING + rb"|[\[\]{},]")
_ARRAY_START = re.compile(rb"[ \t\r\n]*+\[")
_BLANKS = bytes(byte if byte == ord("\n") else ord(" ") for byte in range(256))


def _values(depth: int, stop: bytes = b"") -> bytes:
    """A pattern for balanced text with brackets up to `depth` deep, and no `stop` outside them."""
    plain = rb'[^"\[\]{}%b]*+' % stop
    nested = rb"|[\[{]%b[\]}]" % _values(depth - 1) if depth else b""
    return rb"%b(?:(?:%b%b)%b)*" % (plain, _STRING, nested, plain)


_ELEMENTS = re.compile(rb"(?:%b,)+" % _values(4, stop=b","))


class JsonError(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the body is not valid JSON: {cause}")


def bounded(body: bytes, limits: Limits) -> bytes:
    """A body that is parsed whole: one object, with up to `max_keys` keys."""
    if len(body) > PIECE_BYTES and _end_of_value(_masked(body), 0, MAX_TOKENS + 2 * limits.max_keys) is None:
        raise InputError(f"the body has more values than fit {limits.describe('max_keys')}")
    return body


async def parse_array(
    body: bytes, parse: Callable[[bytes, int], list[T]], noun: str, limits: Limits, limit: str
) -> list[T]:
    """`parse` takes a JSON array and the index of its first element. `limit` names the most elements."""
    most = getattr(limits, limit)
    if len(body) <= PIECE_BYTES or not (opening := _ARRAY_START.match(body)):
        if len(items := parse(bounded(body, limits), 0)) > most:
            raise limits.exceeded(limit, f"{len(items)} {noun}s")
        return items
    items, masked = [], _masked(body)
    await asyncio.sleep(0)
    for start, end in _pieces(masked, opening.end()):
        await asyncio.sleep(0)
        if end is None:
            raise InputError(f"{noun} {len(items)}: holds more JSON values than the limit of {MAX_TOKENS}")
        last = end == len(body)
        piece = body[start:] if last else body[start:end] + b"]"
        try:
            found = parse(b"[" + piece, len(items))
        except JsonError:
            parse(b"[%b%b" % (body[1:start].translate(_BLANKS), piece), len(items))  # for the true position
            raise
        if not found and (items or not last):
            raise JsonError(f"expected a value at byte {start}")
        items += found
        if len(items) > most:
            raise limits.exceeded(limit, f"{len(items)} {noun}s" + ("" if last else " and those after them"))
    return items


def _masked(body: bytes) -> bytes:
    return body.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in body else body


def _pieces(masked: bytes, start: int) -> Iterator[tuple[int, int | None]]:
    """Spans of whole elements. Each ends before a comma, or with the body; None if it holds too much."""
    while True:
        short = _ELEMENTS.match(masked, start, start + PIECE_BYTES)
        end = short.end() - 1 if short else _end_of_value(masked, start, MAX_TOKENS)
        yield start, end
        if end is None or end == len(masked):
            return
        start = end + 1


def _end_of_value(masked: bytes, start: int, max_tokens: int) -> int | None:
    """Where the comma after a value is, or else the body's end. None if the value has too many tokens."""
    depth = 0
    for count, token in enumerate(_TOKEN.finditer(masked, start)):
        if count > max_tokens:
            return None
        first = masked[token.start()]
        depth += (first in b"[{") - (first in b"]}")
        if depth > _MAX_DEPTH:
            raise JsonError(f"it is nested too deeply at byte {token.start()}")
        if depth < 0:
            break
        if depth == 0 and first in b",":
            return token.start()
    return len(masked)
