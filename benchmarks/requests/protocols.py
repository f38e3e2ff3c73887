"""Operations as HTTP requests, in the original's protocol and in /v1.

A write is a template. Each time it is sent, its blanks take the next serial number, which makes its
members new and its scores higher than any before. Digits are valid in base64 as they are in a number,
so wrk has only to join strings.
"""

import base64
import json
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

from benchmarks.requests.traffic import Count, Delete, Insert, Lookup, Operation, Read
from benchmarks.rig.data import Event
from roshi.events import Cursor
from tests.harness.original import b64, cursor

BLANK = "#########"


def serial_text(serial: int) -> str:
    return str(serial).zfill(len(BLANK))


def new_score(place: int, late: bool = False) -> str:
    """A time in milliseconds, after those of the stored events unless it is `late`."""
    return f"{16 if late else 18}{BLANK}{place % 100:02}"


def new_member(place: int) -> str:
    return f"evt{BLANK}{place:04}"


class Request(NamedTuple):
    method: str
    target: str
    body: str

    def filled(self, serial: int) -> Self:
        return self._replace(body=self.body.replace(BLANK, serial_text(serial)))


class Protocol(ABC):
    insert: tuple[str, str]
    delete: tuple[str, str]

    @abstractmethod
    def spell(self, value: bytes) -> str: ...

    @abstractmethod
    def unspell(self, text: str) -> bytes: ...

    @abstractmethod
    def new_member(self, place: int) -> str:
        """A template for a member of 16 bytes."""

    @abstractmethod
    def read(self, read: Read) -> Request: ...

    def request(self, operation: Operation) -> Request:
        match operation:
            case Insert(keys, late):
                route, members = self.insert, [*map(self.new_member, range(len(keys)))]
            case Delete(keys, stored):
                route, members, late = self.delete, [*map(self.spell, stored)], False
            case _:
                return self.read(operation)
        rows = (
            f'{{"key":"{self.spell(key)}","score":{new_score(place, late)},"member":"{member}"}}'
            for place, (key, member) in enumerate(zip(keys, members, strict=True))
        )
        return Request(*route, f"[{','.join(rows)}]")

    def events(self, rows: list[dict[str, Any]]) -> list[Event]:
        return [(self.unspell(row["key"]), row["score"], self.unspell(row["member"])) for row in rows]


class Original(Protocol):
    insert, delete = ("POST", "/"), ("DELETE", "/")

    def spell(self, value: bytes) -> str:
        return b64(value)

    def unspell(self, text: str) -> bytes:
        return base64.b64decode(text)

    def new_member(self, place: int) -> str:
        return f"{b64('evt')}{BLANK}{place:08}A=="

    def read(self, read: Read) -> Request:
        target = f"/?limit={read.limit}"
        if read.merged:
            target += "&coalesce=true"
        if read.below:
            target += f"&start={cursor(*read.below[1:])}"
        return Request("GET", target, compact([*map(self.spell, read.keys)]))


class V1(Protocol):
    """`padding` ends each new member."""

    insert, delete = ("POST", "/v1/insert"), ("POST", "/v1/delete")

    def __init__(self, padding: str = "") -> None:
        self._padding = padding

    def spell(self, value: bytes) -> str:
        return value.decode()

    def unspell(self, text: str) -> bytes:
        return text.encode()

    def new_member(self, place: int) -> str:
        return new_member(place) + self._padding

    def read(self, read: Read) -> Request:
        body = {"keys": [*map(self.spell, read.keys)], "limit": read.limit}
        if read.distinct:
            body["distinct"] = True
        if read.below:
            key, score, member = read.below
            body["before"] = str(Cursor(score, member, key))
        if read.above:  # a cursor lies just below its event, and no key lies between these two
            key, score, member = read.above
            body["after"] = str(Cursor(score, member, key + b"\0"))
        return Request("POST", "/v1/feed" if read.merged else "/v1/select", compact(body))

    def request(self, operation: Operation) -> Request:
        match operation:
            case Count(keys):
                return Request("POST", "/v1/count", compact({"keys": [*map(self.spell, keys)]}))
            case Lookup(keys, members):
                pairs = zip(map(self.spell, keys), map(self.spell, members), strict=True)
                return Request("POST", "/v1/lookup", compact([{"key": k, "member": m} for k, m in pairs]))
        return super().request(operation)


def compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)
