"""What the server needs to know."""

import os
import sys
from dataclasses import dataclass, field, fields
from math import inf
from ssl import SSLContext
from typing import Annotated

from roshi.errors import ConfigError, InputError
from roshi.server.access.tokens import Tokens

MAX_DEFAULT_WORKERS = 8
#: What a URL may hold besides its two cursors.
URL_BYTES_BESIDE_CURSORS = 2**16
#: What a cursor of either protocol holds besides its member and key: the score, separators and padding.
CURSOR_BYTES_BESIDE_NAMES = 32
#: How many times `max_answer_bytes` an answer may be, with its keys, scores, escapes and base64.
JSON_BYTES_PER_ANSWER_BYTE = 3


def default_workers() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, MAX_DEFAULT_WORKERS)


@dataclass(frozen=True)
class Limits:
    """The limits on requests and watches. Each is also a flag of `roshi serve`.

    `max_requests` counts those in flight in one worker, and `max_answer_bytes` the members of one read.
    """

    max_body_bytes: Annotated[int, "The largest request body."] = 16 * 2**20
    max_events: Annotated[int, "The most events in a write."] = 100_000
    max_keys: Annotated[int, "The most keys in a read."] = 10_000
    max_key_bytes: Annotated[int, "The longest key."] = 4 * 2**10
    max_member_bytes: Annotated[int, "The longest member."] = 64 * 2**10
    max_rows: Annotated[int, "The most rows that a read may ask for."] = 1_000_000
    max_requests: Annotated[int, "The most requests in flight in a worker."] = 1_024
    max_answer_bytes: Annotated[int, "The most bytes of members in the answer to a read."] = 64 * 2**20
    max_watches: Annotated[int, "The most watches in a worker."] = 12_000
    max_watched_keys: Annotated[int, "The most keys of all the watches in a worker."] = 1_000_000
    max_feed_token_rows: Annotated[int, "The most rows in a page or a count, for a feed token."] = 500
    max_feed_token_scan: Annotated[int, "The most rows that a feed token's request looks at."] = 10_000
    max_feed_token_watches: Annotated[int, "The most watches of one feed token in a worker."] = 8

    def __post_init__(self) -> None:
        for limit in fields(self):
            if (value := getattr(self, limit.name)) < 1:
                raise ConfigError(f"{_flag(limit.name)} must be 1 or more")
            # A row of nines means no limit, and the parsers take no number beyond a machine's word.
            object.__setattr__(self, limit.name, min(value, sys.maxsize))

    @property
    def max_url_bytes(self) -> int:
        """The longest URL. It fits any member's cursor, even one from before a limit was lowered."""
        member_bytes = max(self.max_member_bytes, Limits.max_member_bytes)
        key_bytes = max(self.max_key_bytes, Limits.max_key_bytes)
        cursor_bytes = (member_bytes + key_bytes) * 4 // 3 + CURSOR_BYTES_BESIDE_NAMES
        return URL_BYTES_BESIDE_CURSORS + 2 * cursor_bytes

    @property
    def max_event_json_bytes(self) -> int:
        """The most JSON for one event of a request. Each of its bytes may be a six-byte escape."""
        return 6 * (self.max_key_bytes + self.max_member_bytes) + 2**20

    @property
    def max_json_bytes(self) -> int:
        """The most JSON in an answer. It is more than the members, as each event repeats its key."""
        return JSON_BYTES_PER_ANSWER_BYTE * max(self.max_answer_bytes, Limits.max_answer_bytes)

    def exceeded(self, name: str, things: str) -> InputError:
        return InputError(f"{things} are more than {self.describe(name)}")

    def describe(self, name: str) -> str:
        return f"the limit of {getattr(self, name)} ({_flag(name)})"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class ServerSettings:
    """The settings of the HTTP server.

    An empty `host` means every interface. `shutdown_s` is the time given to requests in flight.

    `idle_timeout_s` outlasts the 600 s for which some load balancers keep an idle connection, so that
    they are the ones to close it, and never send a request into one that we are closing.
    """

    host: str = "127.0.0.1"
    port: int = 6302
    workers: int = 1
    limits: Limits = Limits()
    tokens: Tokens = field(default_factory=Tokens)
    tls: SSLContext | None = None
    cors_origins: tuple[str, ...] = ()
    #: Whether a server with no token may listen beyond loopback, and answer to any name.
    no_auth: bool = False
    allowed_hosts: tuple[str, ...] = ()
    shutdown_s: int = 10
    #: How long it goes on serving after SIGTERM, while balancers learn that it is not ready.
    shutdown_delay_s: float = 0
    worker_timeout_s: int = 30
    idle_timeout_s: int = 650
    access_log: bool = False
    slow_request_s: float = inf
    request_timeout_s: float = 30

    @property
    def host_names(self) -> tuple[str, ...] | None:
        """The names that it answers to, beside `localhost` and addresses. None is every name."""
        if self.allowed_hosts:
            return self.allowed_hosts
        return None if self.tokens.closed or self.no_auth else ()
