"""Checks that a server answers a load's requests correctly, before they are timed."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import httpx

from benchmarks.requests.protocols import Protocol, Request
from benchmarks.requests.traffic import Count, Delete, Lookup, Operation, Read, Write
from benchmarks.rig.data import Dataset, Event
from benchmarks.rig.errors import RunError
from tests.harness.model import Model

#: Reads are checked until they have named this many keys, and likewise writes.
_READ_KEYS, _WRITTEN_KEYS = 20, 3
#: The serial numbers below this one are for the checks.
FIRST_FREE_SERIAL = _WRITTEN_KEYS


class Exchange(NamedTuple):
    """`expected` is a feed, scores, the page or the count of each key, or how many events were written."""

    request: Request
    expected: list | dict | int


def exchanges(operations: list[Operation], protocol: Protocol, data: Dataset) -> list[Exchange]:
    """The load's first reads; then its first writes, each followed by a read of the keys it wrote."""
    reads = _first([each for each in operations if not isinstance(each, Write)], _READ_KEYS)
    writes = _first([each for each in operations if isinstance(each, Write)], _WRITTEN_KEYS)
    found = [Exchange(protocol.request(read), answer(read, data.timeline)) for read in reads]
    model = Model()
    for serial, write in enumerate(writes):
        request = protocol.request(write).filled(serial)
        model.apply([event for key in write.keys for event in data.timeline(key)], deleted=False)
        model.apply(protocol.events(json.loads(request.body)), deleted=isinstance(write, Delete))
        read = Read(write.keys, data.events_per_key)
        found += [
            Exchange(request, len(write.keys)),
            Exchange(protocol.request(read), answer(read, lambda key: model.timeline({key}))),
        ]
    return found


def check(http: httpx.Client, protocol: Protocol, script: list[Exchange]) -> None:
    for request, expected in script:
        asked = f"{request.method} {request.target} {request.body:.80}"
        try:
            response = http.request(request.method, request.target, content=request.body)
            found = _content(response.raise_for_status().json(), protocol)
        except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
            raise RunError(f"no usable answer to {asked}: {error!r}") from None
        if found != expected:
            raise RunError(f"wrong answer to {asked}: {found!s:.300} instead of {expected!s:.300}")


def _first(operations: list[Any], keys: int) -> list[Any]:
    return operations and operations[: max(1, keys // len(operations[0].keys))]


def answer(read: Read | Lookup | Count, timeline: Callable[[bytes], list[Event]]) -> list | dict:
    if isinstance(read, Count):
        return {key.decode(): len(timeline(key)) for key in read.keys}
    if isinstance(read, Lookup):
        scores = {(key, member): score for key in read.keys for _, score, member in timeline(key)}
        return [scores.get(pair) for pair in zip(read.keys, read.members, strict=True)]
    if read.distinct:
        oldest_first = sorted((e for key in read.keys for e in timeline(key)), key=lambda event: event[1:])
        newest = sorted({e[2]: e for e in oldest_first}.values(), key=lambda event: event[1:], reverse=True)
        return [event for event in newest if _in_window(read, event)][: read.limit]
    pages = {
        key.decode(): [event for event in timeline(key) if _in_window(read, event)][: read.limit]
        for key in read.keys
    }
    if not read.merged:
        return pages
    events = [event for page in pages.values() for event in page]
    return sorted(events, key=lambda event: event[1:], reverse=True)[: read.limit]


def _in_window(read: Read, event: Event) -> bool:
    place = event[1:]
    return (not read.below or place < read.below[1:]) and (not read.above or place > read.above[1:])


def _content(answer: dict[str, Any], protocol: Protocol) -> object:
    for field in ("inserted", "deleted", "counts", "scores"):
        if field in answer:
            return answer[field]
    rows = answer["events"] if "events" in answer else answer["records"]
    if isinstance(rows, list):
        return protocol.events(rows)
    return {key: protocol.events(page) for key, page in rows.items()}
