"""What to do when a job has missed its quorum: try again, or say why it cannot help."""

import time
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from roshi.errors import (
    FencedError,
    InstanceError,
    OverloadedError,
    QueueFullError,
    UnavailableError,
    WrongTypeError,
)
from roshi.farm.routing.routes import Routes, View
from roshi.farm.routing.tally import Tally
from roshi.support.text import quoted

#: How often one call starts over because the topology changed under it.
MAX_ATTEMPTS = 8
MAX_CAUSES_NAMED = 6

T = TypeVar("T")
C = TypeVar("C", bound=Tally)


class Retry:
    """The attempts of one request. `moved` says that the topology changed during the latest."""

    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self.attempts = 0
        self._first_failure_s = 0.0
        self.moved = False

    async def triage(self, view: View, failed: list[C]) -> tuple[list[list[bytes]], list[C]]:
        """Return the keys to send again, in parts that are to stay apart, and the jobs that failed for good.

        A value of another type fails its whole job. Halving the job finds its key, and frees the others.
        """
        again, others, given_up = [], [], []
        for tally in failed:
            if (half := len(tally.keys) // 2) and any_of(WrongTypeError, tally.errors):
                again += [tally.keys[:half], tally.keys[half:]]
            else:
                others.append(tally)
        self.moved = False
        if others:
            await self.look_again(view, any(tally.needs_survey for tally in others))
        failing_s = time.monotonic() - self._first_failure_s
        for tally in others:
            if self.allows(tally.errors) or tally.may_pass_next_time(self.attempts, self.moved, failing_s):
                again.append(tally.keys)
            else:
                given_up.append(tally)
        return again, given_up

    async def look_again(self, view: View, survey: bool = True) -> None:
        """Survey the farm after a failure, since an instance that is gone cannot say that it was removed."""
        pool = self._routes.pool
        self._first_failure_s = self._first_failure_s or time.monotonic()
        if survey and view.topology is pool.known:
            await pool.refresh()
        self.attempts += 1
        self.moved = view.topology is not pool.known

    def allows(self, errors: Iterable[InstanceError] = ()) -> bool:
        return self.attempts < MAX_ATTEMPTS and (self.moved or any_of(FencedError, errors))


async def on_current_view(routes: Routes, work: Callable[[View], Awaitable[T]]) -> T:
    """Run idempotent work, and start it over whenever the fence stops it."""
    retry = Retry(routes)
    while True:
        view = routes.current()
        try:
            return await work(view)
        except FencedError as error:
            await retry.look_again(view)
            if not retry.allows([error]):
                raise


def any_of(kind: type[InstanceError], errors: Iterable[InstanceError]) -> bool:
    return any(isinstance(error, kind) for error in errors)


def explain(
    kind: type[UnavailableError], what: str, key: bytes, errors: list[InstanceError]
) -> UnavailableError:
    causes = list(dict.fromkeys(map(str, errors)))[:MAX_CAUSES_NAMED]
    causes = causes or ["its instances have lost state, or were declared dead"]
    message = f"{what} for key {quoted(key)}: {'; '.join(causes)}"
    return OverloadedError(message) if any_of(QueueFullError, errors) else kind(message)
