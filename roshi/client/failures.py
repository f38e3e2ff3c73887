"""This module turns HTTP statuses, and the errors of the transports, into our own errors."""

import os
import re
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus

from msgspec import json

from roshi.client.messages import Response
from roshi.errors import (
    AccessError,
    ConfigError,
    InputError,
    OverloadedError,
    QuorumError,
    RoshiError,
    UnavailableError,
)
from roshi.support.text import printable, quoted

MAX_CAUSES_FOLLOWED = 8
#: What reading an answer raises when it is not JSON, or not of the shape expected.
MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)

#: The user and password, the query and the fragment.
_SECRETS_OF_A_URL = re.compile(r"(?<=//)[^/?#]*@|[?#].*", re.DOTALL)
_BY_STATUS: dict[int, type[RoshiError]] = {
    400: InputError,
    401: AccessError,
    403: AccessError,
    408: UnavailableError,
    413: InputError,
    429: OverloadedError,
    **dict.fromkeys(range(500, 600), UnavailableError),
}
_BY_KIND: dict[str, type[RoshiError]] = {error.kind: error for error in (QuorumError, OverloadedError)}


def of_response(url: str, response: Response) -> RoshiError:
    """Make the error for an answer that is not the one asked for.

    Another service's body may echo our headers, so it is never quoted.
    """
    status = response.status
    kind = _BY_STATUS.get(status, ConfigError)
    if 300 <= status < 400 and (location := response.headers.get("location", "")):
        target = quoted(_SECRETS_OF_A_URL.sub("", location))
        return kind(f"{url}: the answer (HTTP {status}) redirects to {target}: give the server's own URL")
    if (message := _message(response)) is None:
        content_type = quoted(response.headers.get("content-type", "no content type"))
        return kind(
            f"{url}: the answer (HTTP {status}, {content_type}) is not roshi's: "
            "check the URL, and any proxy on the way"
        )
    if status == HTTPStatus.NOT_FOUND and url.endswith("/v1"):
        return kind(f"{url}: no such endpoint: give the server's URL without /v1")
    kind = _BY_KIND.get(str(json.decode(response.body).get("kind")), kind)
    return kind(message if kind is InputError else f"{url}: {message}")


def _message(response: Response) -> str | None:
    with suppress(*MALFORMED):
        body = json.decode(response.body)
        if body["code"] == response.status and "description" in body:
            return printable(body["error"])
    return None


def no_connection(url: str) -> RoshiError:
    return OverloadedError(f"{url}: all of this client's connections are in use")


def not_http(url: str) -> RoshiError:
    return UnavailableError(f"{url}: the answer is not HTTP: check the URL's scheme and port")


def of_transport(url: str, error: BaseException) -> RoshiError:
    """Make the error for a connection that failed.

    Only the system's own words are quoted, since a library's may hold another service's answer.
    """
    cause: BaseException | None = error
    detail = "the connection was lost"
    for _ in range(MAX_CAUSES_FOLLOWED):
        if isinstance(cause, TimeoutError):
            return UnavailableError(f"{url}: timed out")
        if flaw := getattr(cause, "verify_message", None):  # an ssl.SSLCertVerificationError
            return ConfigError(f"{url}: its certificate is not trusted: {flaw}")
        if getattr(cause, "reason", None) == "WRONG_VERSION_NUMBER":  # an ssl.SSLError
            return UnavailableError(f"{url}: the server does not speak TLS: try http://")
        if isinstance(cause, ConnectionError) and cause.errno:
            detail = os.strerror(cause.errno)
        elif isinstance(cause, OSError) and cause.errno and cause.strerror:
            detail = cause.strerror
        cause = cause and cause.__cause__
    return UnavailableError(f"{url}: {printable(detail)}")


def retry_after_s(response: Response) -> float:
    """Read the Retry-After header, which holds seconds or a date. Without a usable one, return 0."""
    text = response.headers.get("retry-after", "")
    with suppress(*MALFORMED):
        if text.isdigit():
            return float(text)
        return max(0.0, (parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds())
    return 0.0
