"""JSON bodies, given to a parser in bounded parts.

A parser holds the event loop until it is done, and builds up to 30 bytes of objects for each byte of
tiny values. So a long array is cut between its elements and parsed piece by piece, and any other long
value is first checked for how much it holds. Nothing here decides what is valid: the parser sees all.
No library does that: msgspec splits an array only in one go, and ijson builds each element without a limit.
"""

import asyncio
import re
from collections.abc import Callable
from typing import Generic, TypeVar

from roshi.errors import InputError
from roshi.server.settings import Limits

T = TypeVar("T")

#: This much is parsed in one go, whatever it holds.
PIECE_BYTES = 2**16
#: The strings, brackets and commas that a longer value may have, besides those of a list of keys.
MAX_TOKENS = 30_000
_MAX_DEPTH = 1_000  # more than the parsers take
_SCANNED_BYTES_PER_TURN = 2**20

# These patterns run on a body whose escapes are masked, so a string ends at the next quote.
_STRING = rb'"[^"]*+"'
_TOKEN = re.compile(rb'["\[\]{},]')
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


async def check_size(body: bytes, limits: Limits) -> None:
    """For a body beyond `PIECE_BYTES` that must be parsed whole: one object, with a list of keys."""
    await _end_of_value(await _masked(body), 0, "the body", limits, holds_keys=True)


class ArrayBody(Generic[T]):
    """A kind of body that is a JSON array.

    `parse` takes a JSON array and the index of its first element. `noun` is what errors call an element,
    and `limit` names the limit on their number.
    """

    def __init__(self, parse: Callable[[bytes, int], list[T]], noun: str, limits: Limits, limit: str) -> None:
        self._parse, self._noun, self._limits, self._limit = parse, noun, limits, limit
        self._most: int = getattr(limits, limit)

    def at_once(self, body: bytes) -> list[T] | None:
        """Parse a body in one go, or return None if it is so long that it must be parsed `in_pieces`."""
        if len(body) > PIECE_BYTES:
            return None
        if len(items := self._parse(body, 0)) > self._most:
            raise self._limits.exceeded(self._limit, f"{len(items)} {self._noun}s")
        return items

    async def in_pieces(self, body: bytes) -> list[T]:
        parse, noun, limits, limit, most = self._parse, self._noun, self._limits, self._limit, self._most
        if not (opening := _ARRAY_START.match(body)):
            await check_size(body, limits)
            return parse(body, 0)  # which names its fault, or takes a null
        items: list[T]
        items, masked, start = [], await _masked(body), opening.end()
        while True:
            short = _ELEMENTS.match(masked, start, start + PIECE_BYTES)
            end = (
                short.end() - 1
                if short
                else await _end_of_value(masked, start, f"{noun} {len(items)}", limits)
            )
            last = end == len(body)
            piece = body[start:] if last else body[start:end] + b"]"
            try:
                found = parse(b"[" + piece, len(items))
            except JsonError:
                await asyncio.sleep(0)
                parse(
                    b"[%b%b" % (body[1:start].translate(_BLANKS), piece), len(items)
                )  # for the true position
                raise
            if not found and (items or not last):
                raise JsonError(f"expected a value at byte {start}")
            items += found
            if len(items) > most:
                raise limits.exceeded(
                    limit, f"{len(items)} {noun}s" + ("" if last else " and those after them")
                )
            if last:
                return items
            start = end + 1
            await asyncio.sleep(0)


async def _masked(body: bytes) -> bytes:
    """The body with its escaped backslashes and quotes written over."""
    if b"\\" not in body:
        return body
    parts, at = [], 0
    while at < len(body):
        part = body[at : at + _SCANNED_BYTES_PER_TURN].replace(b"\\\\", b"__").replace(b'\\"', b"__")
        parts.append(part.removesuffix(b"\\") or part)  # an escape that was cut in two opens the next part
        at += len(parts[-1])
        await asyncio.sleep(0)
    return b"".join(parts)


async def _end_of_value(
    masked: bytes, at: int, name: str, limits: Limits, *, holds_keys: bool = False
) -> int:
    """Where the comma after a value is, or else the body's end. Raises if the value holds too much."""
    max_tokens = MAX_TOKENS + 2 * limits.max_keys * holds_keys
    max_text_bytes = limits.max_event_json_bytes
    depth = tokens = text_bytes = 0
    turn_ends = at + _SCANNED_BYTES_PER_TURN
    while at < len(masked) and depth >= 0:
        if not (token := _TOKEN.search(masked, at, turn_ends)):
            at = max(at, turn_ends)
            turn_ends = at + _SCANNED_BYTES_PER_TURN
            await asyncio.sleep(0)
            continue
        mark, at = token[0], token.end()
        if (tokens := tokens + 1) > max_tokens:
            limit = f"fit {limits.describe('max_keys')}" if holds_keys else f"the limit of {MAX_TOKENS}"
            raise InputError(f"{name} holds more JSON values than {limit}")
        if mark == b'"':
            at = masked.find(b'"', at) + 1 or len(masked)
            if text_bytes + at - token.end() > max_text_bytes:
                raise InputError(
                    f"{name} holds more text than fits {limits.describe('max_key_bytes')} "
                    f"and {limits.describe('max_member_bytes')}"
                )
            if not (holds_keys and depth > 1):  # keys count one at a time
                text_bytes += at - token.end()
        elif mark != b",":
            if (depth := depth + (1 if mark in b"[{" else -1)) > _MAX_DEPTH:
                raise JsonError(f"it is nested too deeply at byte {at}")
        elif depth == 0:
            return token.start()
    return len(masked)
