"""Query strings, and the numbers and cursors in them."""

import binascii
import re
import struct
from collections.abc import Collection
from contextlib import suppress
from math import isnan
from typing import Any
from urllib.parse import parse_qsl, unquote_to_bytes

from roshi.errors import InputError
from roshi.support.text import quoted

REPEATED = frozenset({"key", "except_from", "hide_from", "where", "hide", "group_by"})
_SURROGATES = "surrogateescape"
_ESCAPED_SEPARATOR = re.compile(rb"%(?:26|3[Dd])")
_INTEGER = re.compile(r"[+-]?\d{1,400}", re.ASCII)
_DECIMAL = re.compile(r"[+-]?\d++(\.\d++)?([eE][+-]?\d++)?", re.ASCII)
_ORIGINAL_CURSOR = re.compile(r"(\d{1,20})A([\w=-]*)", re.ASCII)
_URL_SAFE = str.maketrans("-_", "+/")


def parse_query(query: bytes) -> list[tuple[str, str]]:
    """As `parse_qsl`. Bytes that are not UTF-8 come out as surrogates, which no validator accepts.

    A query with no escaped `&` or `=` is unescaped in one go, which for 100 keys takes a fifth of the time.
    """
    if _ESCAPED_SEPARATOR.search(query):
        return parse_qsl(query.decode(errors=_SURROGATES), keep_blank_values=True, errors=_SURROGATES)
    text = unquote_to_bytes(query.replace(b"+", b" ")).decode(errors=_SURROGATES)
    return [field.partition("=")[::2] for field in text.split("&") if field]


def parameters(query: bytes, known: Collection[str]) -> dict[str, Any]:
    """Each parameter's value. Those in `REPEATED` come as lists."""
    values: dict[str, Any] = {}
    for name, value in parse_query(query):
        if name not in known:
            raise InputError(f"unknown query parameter {quoted(name)}: expected {', '.join(known)}")
        if name in REPEATED:
            values.setdefault(name, []).append(value)
        elif name in values:
            raise InputError(f"{name} is given more than once")
        else:
            values[name] = value
    return values


def number(text: str) -> int | float | str:
    """The number that a parameter spells. Other text is left for the validator to refuse."""
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else text


def by_part(pairs: list[str]) -> dict[str, list[str]]:
    """Read the repeated `PART=VALUE` of a query's `where` or `hide`."""
    values: dict[str, list[str]] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"in a query, where and hide take PART=VALUE, not {quoted(pair)}")
        values.setdefault(name, []).append(value)
    return values


def original_cursor(text: str, field: str) -> tuple[float, bytes]:
    """A score and a member. Clients store the original's cursors, so their form is permanent."""
    if (match := _ORIGINAL_CURSOR.fullmatch(text)) and int(match[1]) < 2**64:
        (score,) = struct.unpack(">d", int(match[1]).to_bytes(8))
        if not isnan(score):
            with suppress(binascii.Error):
                return score, binascii.a2b_base64(match[2].translate(_URL_SAFE), strict_mode=True)
    raise InputError(
        f"{field} is not a cursor: the bits of a score in decimal, A, and a URL-safe base64 member"
    )
