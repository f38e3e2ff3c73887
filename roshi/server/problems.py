"""Errors as HTTP answers. Every route uses the original's shape."""

from http import HTTPStatus

from pydantic_core import to_json

from roshi.errors import InputError, OverloadedError, RoshiError, UnavailableError

RETRY_AFTER_S = 1

Headers = list[tuple[bytes, bytes]]


class HttpError(RoshiError):
    """A refusal that exists only in HTTP."""

    def __init__(self, status: int, message: str, headers: Headers | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers or []


def problem(status: int, message: str, **more: str) -> bytes:
    return (
        to_json({"error": message, "code": status, "description": HTTPStatus(status).phrase, **more}) + b"\n"
    )


def answer_to(error: RoshiError, unavailable: int) -> tuple[int, bytes, Headers]:
    """`unavailable` is the route's status for a farm that cannot answer: the original's is 500."""
    headers: Headers = []
    if isinstance(error, HttpError):
        status, headers = error.status, error.headers
    elif isinstance(error, InputError):
        status = 400
    else:
        status = 503 if isinstance(error, OverloadedError) else unavailable
    if status == 503:
        headers = [(b"retry-after", b"%d" % RETRY_AFTER_S)]
    more = {"kind": error.kind} if isinstance(error, UnavailableError) else {}
    return status, problem(status, str(error), **more), headers
