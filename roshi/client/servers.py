"""Which server is asked, and when it is asked again. No I/O.

A request goes round the servers with no pause, starting at the one that answered last, and pauses
only between rounds. Asking again is always safe, because writes are idempotent.
"""

import random
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import httpx

from roshi.client import failures
from roshi.client.endpoints import Endpoint
from roshi.errors import AccessError, InputError, RoshiError, UnavailableError

FIRST_PAUSE_S = 0.2
MAX_PAUSE_S = 5.0
#: When a server asks for a longer wait than this, the caller gets the error instead.
MAX_RETRY_AFTER_S = 30.0

T = TypeVar("T")


class Attempt(NamedTuple):
    """Wait for `pause_s`, and then POST the body."""

    pause_s: float
    endpoint: Endpoint
    url: str
    body: bytes


Outcome = httpx.Response | httpx.RequestError
#: Yields attempts, is sent the outcome of each, and returns the result.
Call = Generator[Attempt, Outcome, T]


class Servers:
    def __init__(self, endpoints: list[Endpoint], retries: int) -> None:
        self.endpoints, self._retries = endpoints, retries
        self._first = 0

    def ask(self, route: str, body: bytes, read: Callable[[Any], T]) -> Call[T]:
        """`read` turns the JSON of a good answer into the result."""
        count = len(self.endpoints)
        hopeful = [(self._first + step) % count for step in range(count)]
        errors: dict[int, RoshiError] = {}
        pause_s, backoff_s = 0.0, FIRST_PAUSE_S
        for _ in range(1 + self._retries):
            asked_s = 0.0
            for index in hopeful:
                endpoint = self.endpoints[index]
                url = f"{endpoint.url}/v1/{route}?encoding=base64"
                outcome = yield Attempt(pause_s, endpoint, url, body)
                pause_s = 0.0
                if isinstance(outcome, httpx.RequestError):
                    errors[index] = failures.of_transport(endpoint.url, outcome)
                    continue
                if outcome.status_code == httpx.codes.OK:
                    with suppress(*failures.MALFORMED):
                        result = read(outcome.json())
                        self._first = index
                        return result
                errors[index] = error = failures.of_response(endpoint.url, outcome)
                if isinstance(error, InputError | AccessError):
                    raise error
                asked_s = max(asked_s, failures.retry_after_s(outcome))
            hopeful = [index for index in hopeful if isinstance(errors[index], UnavailableError)]
            if asked_s > MAX_RETRY_AFTER_S:
                break
            # Jitter goes on top of Retry-After, or all who were turned away would return together.
            pause_s = asked_s + backoff_s * random.uniform(0.5, 1)
            backoff_s = min(2 * backoff_s, MAX_PAUSE_S)
        raise _summary(list(errors.values()))


def _summary(errors: list[RoshiError]) -> RoshiError:
    """Every server's cause, as the most specific kind among those that may pass."""
    telling = max(errors, key=lambda e: (isinstance(e, UnavailableError), type(e) is not UnavailableError))
    return type(telling)("; ".join(map(str, errors)))
