"""An index of timestamped events on Redis.

Talk to a server with `Client` or `AsyncClient`, or to Redis directly with `Farm`.
"""

from typing import TYPE_CHECKING

from roshi.support.lazy import on_first_use

if TYPE_CHECKING:
    from roshi.client import AsyncClient, Client, traced
    from roshi.errors import (
        AccessError,
        ConfigError,
        InputError,
        OverloadedError,
        QuorumError,
        RoshiError,
        UnavailableError,
    )
    from roshi.events import Change, Cursor, Event
    from roshi.farm import Farm
    from roshi.feed_tokens import feed_token
    from roshi.groups import Group, Groups
    from roshi.results import Counts, Lookup, Page, Selection, Timeline, Written

__all__ = [
    "AccessError",
    "AsyncClient",
    "Change",
    "Client",
    "ConfigError",
    "Counts",
    "Cursor",
    "Event",
    "Farm",
    "Group",
    "Groups",
    "InputError",
    "Lookup",
    "OverloadedError",
    "Page",
    "QuorumError",
    "RoshiError",
    "Selection",
    "Timeline",
    "UnavailableError",
    "Written",
    "feed_token",
    "traced",
]

if not TYPE_CHECKING:  # the client does not pay for the farm, nor pytest's plugin for either
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "client": ["AsyncClient", "Client", "traced"],
            "errors": [name for name in __all__ if name.endswith("Error")],
            "events": ["Change", "Cursor", "Event"],
            "farm": ["Farm"],
            "feed_tokens": ["feed_token"],
            "groups": ["Group", "Groups"],
            "results": ["Counts", "Lookup", "Page", "Selection", "Timeline", "Written"],
        },
    )
