"""What the server needs to know."""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path

from roshi.errors import ConfigError
from roshi.server.tokens import Tokens

MAX_DEFAULT_WORKERS = 8


def default_workers() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, MAX_DEFAULT_WORKERS)


@dataclass(frozen=True)
class Limits:
    """Each is also a flag of `roshi serve`. `max_requests` counts those in flight in one worker."""

    max_body_bytes: int = 16 * 2**20
    max_events: int = 100_000
    max_keys: int = 10_000
    max_key_bytes: int = 4 * 2**10
    max_member_bytes: int = 64 * 2**10
    max_rows: int = 1_000_000
    max_requests: int = 1_024

    def __post_init__(self) -> None:
        for limit in fields(self):
            if getattr(self, limit.name) < 1:
                raise ConfigError(f"{_flag(limit.name)} must be 1 or more")

    def describe(self, name: str) -> str:
        return f"the limit of {getattr(self, name)} ({_flag(name)})"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class ServerSettings:
    """An empty host means every interface. `shutdown_s` is the time given to requests in flight."""

    host: str = "127.0.0.1"
    port: int = 6302
    workers: int = 1
    limits: Limits = Limits()
    tokens: Tokens = field(default_factory=Tokens)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    shutdown_s: int = 10
