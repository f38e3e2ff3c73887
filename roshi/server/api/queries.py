"""Query strings."""

import re
from collections.abc import Collection
from typing import Any
from urllib.parse import parse_qsl

from roshi.errors import InputError
from roshi.text import quoted

_INTEGER = re.compile(r"[+-]?\d{1,400}", re.ASCII)
_DECIMAL = re.compile(r"[+-]?\d++(\.\d++)?([eE][+-]?\d++)?", re.ASCII)


def parse_query(query: bytes) -> list[tuple[str, str]]:
    """Bytes that are not UTF-8 come out as surrogates, which no validator accepts."""
    return parse_qsl(query.decode(errors="surrogateescape"), keep_blank_values=True, errors="surrogateescape")


def parameters(query: bytes, known: Collection[str]) -> dict[str, Any]:
    """Each parameter's value. Only `key` may be repeated, and it comes as a list."""
    values: dict[str, Any] = {}
    for name, value in parse_query(query):
        if name not in known:
            raise InputError(f"unknown query parameter {quoted(name)}: expected {', '.join(known)}")
        if name == "key":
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
