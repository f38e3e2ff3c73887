"""Errors as HTTP answers. Every endpoint uses the original's shape."""

from http import HTTPStatus

from msgspec.json import encode

from roshi.errors import AccessError, InputError, OverloadedError, RoshiError, UnavailableError
from roshi.server.access.grants import QuotaError, TokenError
from roshi.server.http.messages import JSON, Response

RETRY_AFTER_S = 1


def problem(status: int, message: str, headers: bytes = b"", **more: str) -> Response:
    body = {"error": message, "code": status, "description": HTTPStatus(status).phrase, **more}
    retry = b"retry-after: %d\r\n" % RETRY_AFTER_S if status in (429, 503) else b""
    return Response(status, JSON + retry + headers, [encode(body) + b"\n"])


def answer_to(error: RoshiError, unavailable: int = 503) -> Response:
    """Turn an error into an answer. `unavailable` is the status for a farm that cannot answer."""
    if isinstance(error, UnavailableError):
        return problem(
            503 if isinstance(error, OverloadedError) else unavailable, str(error), kind=error.kind
        )
    if isinstance(error, TokenError):
        return problem(401, str(error), b"www-authenticate: Bearer\r\n")
    if isinstance(error, AccessError):
        return problem(429 if isinstance(error, QuotaError) else 403, str(error))
    return problem(400 if isinstance(error, InputError) else 500, str(error))
