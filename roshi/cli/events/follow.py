"""`roshi feed --follow`: a page, and then each new event. It polls where the farm has no journal."""

import time
from contextlib import suppress
from typing import Any, NoReturn

from roshi.cli.common.console import warn
from roshi.cli.events import view
from roshi.client import Client
from roshi.errors import InputError, UnavailableError
from roshi.events import Cursor, Event, order

PAGE_SIZE = 500
#: So many printed events are remembered, since a page and the watch may both have one.
MAX_REMEMBERED = 10_000


class FeedPrinter:
    """Prints a feed's events as they arrive.

    `chosen` are the options that choose the feed's keys, and `filters` those that only a page has.
    """

    def __init__(
        self,
        client: Client,
        chosen: dict[str, Any],
        filters: dict[str, Any],
        after: str | None,
        since: float | None,
        json: bool,
    ) -> None:
        self._client, self._chosen, self._filters = client, chosen, filters
        self._after, self._since, self._json = after, since, json
        self._printed: dict[object, None] = {}
        #: What the watch gives after a break, until it has caught up. It is then printed in order.
        self._missed: list[Event] = []
        self._answered = self._waiting = False

    def run(self, limit: int, interval_s: float) -> NoReturn:
        # A farm with no journal refuses a watch. If the cause is another, the poll meets it too.
        with suppress(InputError):
            self._watch(limit, interval_s)
        while True:
            self._catch_up(limit, interval_s)
            time.sleep(interval_s)

    def _watch(self, limit: int, interval_s: float) -> None:
        must_read = True
        for op, key, score, member, _, reason in self._client.watch(**self._chosen):
            self._answered = True
            if op == "degraded":
                self._wait(str(reason))
            elif op == "reset":
                must_read = True
                warn(f"{reason}; events that came late may be missing")
            if must_read and op in ("ready", "degraded"):  # a degraded read is better than none
                self._catch_up(limit, interval_s)
                must_read = op != "ready"
            elif op == "ready":
                self._go_on()
            elif op == "insert" and key is not None and score is not None and member is not None:
                self._missed.append(Event(key, score, member))
            if not self._waiting or len(self._missed) >= MAX_REMEMBERED:
                for event in sorted(self._missed, key=order):
                    self._take(event)
                self._missed.clear()

    def _take(self, event: Event) -> None:
        if self._since is None or event.score >= self._since:
            self._print([event])
            if self._after and order(event) >= Cursor.parse(self._after):
                self._after = str(Cursor.above(event))

    def _catch_up(self, limit: int, interval_s: float) -> None:
        """Print the pages after the cursor. Only a whole page moves that, so a fault skips no event."""
        while True:
            size = limit if self._after is None else PAGE_SIZE
            try:
                page = self._client.feed(
                    **self._chosen, **self._filters, limit=size, after=self._after, since=self._since
                )
                self._answered = True
            except UnavailableError as error:
                if not self._answered:
                    raise  # more likely a wrong URL than a restart
                self._wait(str(error))
                time.sleep(interval_s)
                continue
            self._go_on()
            self._print(page.events[::-1])
            self._after = page.newer
            if len(page.events) < size:
                return

    def _wait(self, cause: str) -> None:
        if not self._waiting:
            warn(f"{cause}; waiting")
        self._waiting = True

    def _go_on(self) -> None:
        if self._waiting:
            warn("following again")
        self._waiting = False

    def _print(self, events: list[Event]) -> None:
        for event in events:
            if (name := event.member if self._filters.get("distinct") else event) not in self._printed:
                self._printed[name] = None
                view.stream([event], self._json)
            if len(self._printed) > MAX_REMEMBERED:
                del self._printed[next(iter(self._printed))]
