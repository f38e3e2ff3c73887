"""This module packs checked rows into the bodies of requests, each within the limits."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec import json


def _plain(value: object) -> object:
    """Turn a subclass of a built-in type, such as one of numpy's, into that type. msgspec takes no other."""
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bytes):
        return bytes(value)
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    raise TypeError(f"{type(value).__name__} has no form in JSON")


#: Bytes come out as base64.
to_json = json.Encoder(enc_hook=_plain).encode


class BatchLimits(NamedTuple):
    """The most that one request may carry."""

    max_events: int
    max_body_bytes: int
    max_keys: int = 10_000


def bodies(rows: Iterable[object], limits: BatchLimits) -> Iterator[tuple[int, bytes]]:
    """Yield each body with its number of rows. A row that fits in no body goes alone."""
    batch: list[bytes] = []
    size = 1  # a row counts the comma or bracket after it, which leaves the opening bracket
    for row in map(to_json, rows):
        if batch and (len(batch) == limits.max_events or size + len(row) + 1 > limits.max_body_bytes):
            yield len(batch), b"[%b]" % b",".join(batch)
            batch, size = [], 1
        batch.append(row)
        size += len(row) + 1
    if batch:
        yield len(batch), b"[%b]" % b",".join(batch)
