"""This module sets the headers by which a caller can find its requests in the servers' logs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from roshi.errors import InputError
from roshi.support.traces import MAX_REQUEST_ID_CHARS, REQUEST_ID, TRACEPARENT

_headers = ContextVar[dict[str, str]]("roshi.traced")


@contextmanager
def traced(request_id: str | None = None, traceparent: str | None = None) -> Iterator[None]:
    """Within the block, every client sends these with the requests of this thread or task."""
    headers = dict(trace_headers())
    if request_id is not None:
        rule = f"a request id must be 1 to {MAX_REQUEST_ID_CHARS} printable ASCII characters, with no space"
        headers["x-request-id"] = _checked(request_id, REQUEST_ID, rule)
    if traceparent is not None:
        rule = "a traceparent must look like 00-<32 hex digits>-<16 hex digits>-01, in lower case"
        headers["traceparent"] = _checked(traceparent, TRACEPARENT, rule)
    outer = _headers.set(headers)
    try:
        yield
    finally:
        _headers.reset(outer)


def trace_headers() -> dict[str, str]:
    return _headers.get({})


def _checked(text: object, form: re.Pattern[bytes], rule: str) -> str:
    if not (isinstance(text, str) and text.isascii() and form.fullmatch(text.encode())):
        raise InputError(rule)
    return text
