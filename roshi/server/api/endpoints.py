"""What the router and the OpenAPI document need to know of an endpoint."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from roshi.server.access.grants import Right
from roshi.server.http.messages import Body, Request, Stream

#: A body is JSON, and a stream is Server-Sent Events.
Handle = Callable[[Request], Awaitable[Body | Stream]]


class Endpoint(NamedTuple):
    """A path with one method. Without `handle`, it is FastAPI's.

    `unavailable` is its status when the farm cannot answer.
    """

    right: Right
    handle: Handle | None = None
    unavailable: int = 503


class Operation(NamedTuple):
    """One operation of `/v1`. `request` and `answer` are types from `shapes`; a stream has no `answer`.

    With a `noun`, the body is an array of up to `max_events` requests, which errors call by that name.
    With `by_query`, the request may also come as the query of a GET.
    """

    summary: str
    right: Right
    request: Any
    answer: Any
    example: Any
    noun: str | None = None
    by_query: bool = False
