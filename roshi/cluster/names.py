"""The names of a key's two sorted sets. They are the original Roshi's, so each reads the other's data."""

from roshi.events import FLOOR

LIVE, DELETED = b"+", b"-"
#: A SCAN pattern for both. Our own records have names that end in neither sign.
PATTERN = rb"*[+\-]"


def set_names(keys: list[bytes], deleted: bool) -> list[bytes]:
    suffix = DELETED if deleted else LIVE
    return [key + suffix for key in keys]


def both_names(keys: list[bytes], deleted_first: bool = False) -> list[bytes]:
    """Return the name of one kind of set for every key, and then those of the other kind."""
    first, second = (DELETED, LIVE) if deleted_first else (LIVE, DELETED)
    if len(keys) == 1:
        return [keys[0] + first, keys[0] + second]
    return [key + first for key in keys] + [key + second for key in keys]


def key_of(name: bytes) -> bytes:
    """Return the key that a set belongs to."""
    return name[:-1]


#: Defines FLOOR for a script: the tombstone whose score is the key's floor.
FLOOR_IN_LUA = "local FLOOR = '" + "".join(f"\\{byte:03d}" for byte in FLOOR) + "'"
