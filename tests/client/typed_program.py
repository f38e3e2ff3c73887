"""A user's program, for mypy alone."""

from datetime import UTC, datetime
from typing import assert_type
from uuid import uuid4

from roshi import AsyncClient, Client, Cursor, Event, Page


def as_bytes(client: Client) -> Page:
    client.insert([("k", 1, b"m"), (7, datetime.now(UTC), uuid4()), {"key": "k", "score": 1, "member": "m"}])
    client.insert(("k", 1, "m"))  # type: ignore[arg-type]
    assert_type(client.select(["k", 7]).records[7], list[Event[bytes]])
    return client.feed("k", after=Cursor(datetime.now(UTC)), before=Cursor(1))


def as_text(url: str) -> list[str]:
    as_bytes(Client(url, unit="ms"))
    Client(url, unit="ns")  # type: ignore[call-overload]
    with Client(url, text=True, retries=0) as client:
        as_bytes(client)  # type: ignore[arg-type]
        assert_type(client.feed("k"), Page[str])
        assert_type(dict(client.count("k").counts), dict[str, int])
        assert_type(client.lookup([("k", 1)]).scores[0], float | None)
        client.feed("k", before=Cursor.below(client.feed("k").events[0]))
        return [event.member.upper() for event in client.iter_feed("k")]


async def awaited(url: str) -> None:
    async with AsyncClient(url) as binary, AsyncClient(url, text=True) as text:
        assert_type((await binary.feed("k")).events[0].member, bytes)
        assert_type((await text.select("k")).unavailable, list[str])
