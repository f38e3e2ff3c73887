"""Watches as Server-Sent Events, and the limits on how many a worker holds."""

import random
from collections import Counter
from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import Any

from roshi.errors import OverloadedError, RoshiError
from roshi.events import Change, plain_score
from roshi.farm.changes.subscription import Batch
from roshi.farm.changes.watch import signal
from roshi.farm.reading.lists import FeedLimits
from roshi.feeds import Feed
from roshi.metrics import WATCH_MESSAGES, WATCH_RESETS, WATCHES_OPENED, Metrics
from roshi.server.access.grants import QuotaError
from roshi.server.access.tokens import Tokens
from roshi.server.api.rendering import to_json
from roshi.server.api.scope import PUBLIC_REASONS
from roshi.server.http.messages import Request, Stream
from roshi.server.settings import Limits

#: Without `no-transform`, a proxy that compresses holds the messages back.
EVENT_STREAM = (
    b"content-type: text/event-stream; charset=utf-8\r\n"
    b"cache-control: private, no-store, no-transform\r\n"
    b"x-accel-buffering: no\r\n"
)
#: JSON allows these characters as they are, but some clients end a line at each.
_LINE_ENDS = {character.encode(): b"\\u%04x" % ord(character) for character in "\x85\u2028\u2029"}
#: A client is told to reconnect after a random time in this span, so that not all return at once.
MIN_RETRY_MS, MAX_RETRY_MS = 250, 2_500


class Watches:
    """A worker's open watches."""

    def __init__(self, limits: Limits, metrics: Metrics, tokens: Tokens) -> None:
        self._limits, self._metrics, self._tokens = limits, metrics, tokens
        #: How many keys each has, and their sum; and how many watches each token has.
        self._keys_of: dict[Request, int] = {}
        self._keys = 0
        self._by_token: Counter[bytes] = Counter()

    def sweep(self) -> None:
        """End each watch whose token has expired, changed or gone. Its client's next request is told why."""
        for request in self._keys_of:
            if request.grant and self._tokens.current(request.grant) != request.grant:
                request.hang_up()

    def recounting(self, limits: FeedLimits, watched: Feed | bytes, request: Request) -> FeedLimits:
        """Return limits under which a watch's keys are counted anew whenever it reads its lists."""
        if isinstance(watched, bytes) or watched.keys_from is None:
            return limits
        return limits._replace(vet=partial(self._recount, limits.vet, watched, request))

    def stream(
        self, batches: AsyncGenerator[Batch, None], keys: int, base64: bool, request: Request
    ) -> Stream:
        """Return the body of a watch's answer, or raise if there is no room for the watch."""
        limits, grant = self._limits, request.grant
        if grant and grant.feed and self._by_token[grant.digest] >= limits.max_feed_token_watches:
            raise QuotaError(f"this token has as many watches as {limits.describe('max_feed_token_watches')}")
        if self._metrics.watches >= limits.max_watches:
            raise OverloadedError(f"this worker has as many watches as {limits.describe('max_watches')}")
        self._check_room(keys, request)
        retry = b"retry: %d\n\n" % random.randint(MIN_RETRY_MS, MAX_RETRY_MS)
        return Stream(self._events(batches, keys, base64, retry, request), retry)

    def _recount(
        self, vet: Callable[[list[bytes]], None], feed: Feed, request: Request, keys: list[bytes]
    ) -> None:
        vet(keys)
        if request in self._keys_of:
            self._check_room(count := len(keys) + len(feed.lists), request)
            self._hold(count, request)

    def _check_room(self, keys: int, request: Request) -> None:
        limits = self._limits
        if keys > limits.max_watched_keys:
            raise limits.exceeded("max_watched_keys", f"{keys} keys")
        if self._keys - self._keys_of.get(request, 0) + keys > limits.max_watched_keys:
            raise OverloadedError(
                f"this worker watches as many keys as {limits.describe('max_watched_keys')}"
            )

    def _hold(self, keys: int, request: Request) -> None:
        self._keys += keys - self._keys_of.get(request, 0)
        self._keys_of[request] = keys

    async def _events(
        self, batches: AsyncGenerator[Batch, None], keys: int, base64: bool, retry: bytes, request: Request
    ) -> AsyncGenerator[bytes, None]:
        """Give a watch's text. The watch counts from the first piece, which its connection takes at once."""
        self._hold(keys, request)
        self._metrics.watches += 1
        self._metrics.cells[WATCHES_OPENED] += 1
        if grant := request.grant:
            self._by_token[grant.digest] += 1
        public = bool(grant and grant.feed)
        try:
            yield retry
            while True:  # no variable holds a batch, which would stay for as long as the watch is idle
                yield self._piece(await anext(batches), public, base64)
        except RoshiError as error:  # the client's next request will be refused for the same reason
            yield _render(signal("reset", None, PUBLIC_REASONS["reset"] if public else str(error)), base64)
        finally:
            self._metrics.watches -= 1
            self._keys -= self._keys_of.pop(request)
            if grant:
                self._by_token[grant.digest] -= 1
                if not self._by_token[grant.digest]:
                    del self._by_token[grant.digest]
            await batches.aclose()

    def _piece(self, batch: Batch, public: bool, base64: bool) -> bytes:
        """Count a batch's messages, and return its text. A `public` watch learns nothing of the instances."""
        if batch.changes:
            op = batch.changes[0].op
            self._metrics.cells[WATCH_MESSAGES] += len(batch.changes)
            if op == "reset":
                self._metrics.cells[WATCH_RESETS] += 1
            if public and op in PUBLIC_REASONS:
                batch = signal(op, batch.position, PUBLIC_REASONS[op])
        if base64 not in batch.rendered:
            batch.rendered[base64] = _render(batch, base64)
        return batch.rendered[base64]


def _render(batch: Batch, base64: bool) -> bytes:
    """Write a batch as messages, of which only the last has the position. An empty one is a heartbeat."""
    messages = [b"event: %b\ndata: %b\n" % (c.op.encode(), _data(c, base64)) for c in batch.changes]
    text = b"\n".join(messages) or b"event: heartbeat\ndata: {}\n"
    if not text.isascii():
        for character, escape in _LINE_ENDS.items():
            text = text.replace(character, escape)
    if batch.position:
        return b"%bid: %b\n\n" % (text, batch.position.text.encode())
    return text + b"\n"


def _data(change: Change, base64: bool) -> bytes:
    """Write a change as JSON. One that is not UTF-8 cannot be refused as a read can, so it is in base64."""
    _, key, score, member, _, reason = change
    if key is None or score is None:
        return to_json({} if reason is None else {"reason": reason})
    fields: dict[str, Any] = {"key": key, "score": plain_score(score)}
    if member is not None:
        fields["member"] = member
    if not base64:
        try:
            if member is None:
                fields["key"] = key.decode()
            else:
                fields["key"], fields["member"] = key.decode(), member.decode()
        except UnicodeDecodeError:
            fields["encoding"] = "base64"
    return to_json(fields)
