"""This module decides which server is asked, and when it is asked again. It does no I/O.

A request goes round the servers with no pause, starting at the one that answered last, and pauses
only between rounds. Asking again is always safe, because writes are idempotent.
"""

import logging
import random
from collections.abc import Callable, Generator
from http import HTTPStatus
from typing import Any, TypeVar

from msgspec import json

from roshi.client import failures
from roshi.client.messages import Attempt, Outcome, Pull, Response
from roshi.client.urls import Server
from roshi.errors import AccessError, InputError, RoshiError, UnavailableError

log = logging.getLogger("roshi.client")

FIRST_PAUSE_S = 0.2
MAX_PAUSE_S = 5.0
#: When a server asks for a longer wait than this, the caller gets the error instead.
MAX_RETRY_AFTER_S = 30.0

T = TypeVar("T")

#: A call yields attempts, is sent the outcome of each, and returns the result.
Call = Generator[Attempt, Outcome, T]
#: A series is a call that yields its results too, some at a time.
Series = Generator[Attempt | Pull | list[T], Any, None]


class Servers:
    """The servers of one farm, and which of them to ask first."""

    def __init__(self, servers: list[Server], retries: int) -> None:
        self.all = servers
        self._retries = retries
        self._first = 0

    def move_on(self) -> None:
        """Start at the next server from now on, because the one that answered last has failed since."""
        self._first = (self._first + 1) % len(self.all)

    def ask(
        self,
        name: str,
        body: bytes | None,
        read: Callable[[Any], T],
        quiet_s: float | None = None,
        pause_s: float = 0,
    ) -> Call[T]:
        """Send a request to the endpoint `/v1/NAME` until a server answers it, or the retries are used up.

        `read` turns the JSON of a good answer into the result. With `quiet_s`, it gets the answer's stream.
        """
        target = f"/v1/{name}" if body is None else f"/v1/{name}?encoding=base64"
        count = len(self.all)
        candidates = [(self._first + step) % count for step in range(count)]
        errors: dict[int, RoshiError] = {}
        backoff_s = FIRST_PAUSE_S
        for _ in range(1 + self._retries):
            retry_after_s = 0.0
            for index in candidates:
                attempt = Attempt(pause_s, self.all[index], target, body, quiet_s)
                outcome = yield attempt
                pause_s = 0.0
                if isinstance(outcome, RoshiError):
                    log.debug("/v1/%s: %s", name, outcome)
                    errors[index] = outcome
                    continue
                log.debug("%s/v1/%s: HTTP %d", attempt.server.url, name, outcome.status)
                result = _result(attempt, outcome, read)
                if not isinstance(result, RoshiError):
                    self._first = index
                    return result
                if isinstance(result, InputError | AccessError):  # every server would say the same
                    raise result
                errors[index] = result
                retry_after_s = max(retry_after_s, failures.retry_after_s(outcome))
            candidates = [index for index in candidates if isinstance(errors[index], UnavailableError)]
            if retry_after_s > MAX_RETRY_AFTER_S:
                break
            # Jitter goes on top of Retry-After, or all who were turned away would return together.
            pause_s = retry_after_s + backoff_s * random.uniform(0.5, 1)
            backoff_s = min(2 * backoff_s, MAX_PAUSE_S)
        raise _summary(list(errors.values()))


def _result(attempt: Attempt, response: Response, read: Callable[[Any], T]) -> T | RoshiError:
    """Read the answer that was asked for. For any other, return the error that it stands for."""
    if response.stream:
        return read(response.stream)
    if response.status == HTTPStatus.OK and attempt.quiet_s is None:
        try:
            return read(json.decode(response.body))
        except InputError as error:
            return error
        except failures.MALFORMED:
            pass
    return failures.of_response(attempt.server.url, response)


def _summary(errors: list[RoshiError]) -> RoshiError:
    """Make one error of every server's. If a retry may help, it is of the most specific such kind."""
    passing = [error for error in errors if isinstance(error, UnavailableError)]
    specific = [error for error in passing if type(error) is not UnavailableError]
    kind = type((specific or passing or errors)[0])
    return kind("; ".join(map(str, errors)))
