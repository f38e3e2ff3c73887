"""An index of timestamped events on Redis.

Talk to a server with `Client` or `AsyncClient`, or to Redis directly with `Farm`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from roshi.errors import (
    AccessError,
    ConfigError,
    InputError,
    OverloadedError,
    QuorumError,
    RoshiError,
    UnavailableError,
)
from roshi.events import Cursor, Event
from roshi.results import Page, Selection, Timeline

if TYPE_CHECKING:
    from roshi.client import AsyncClient, Client
    from roshi.farm import Farm

__all__ = [
    "AccessError",
    "AsyncClient",
    "Client",
    "ConfigError",
    "Cursor",
    "Event",
    "Farm",
    "InputError",
    "OverloadedError",
    "Page",
    "QuorumError",
    "RoshiError",
    "Selection",
    "Timeline",
    "UnavailableError",
]

# Loaded on first use, so that the client does not pay for the farm, nor the farm for the client.
_LAZY = {"AsyncClient": "roshi.client", "Client": "roshi.client", "Farm": "roshi.farm"}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'roshi' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
