"""What the failures of single instances mean for a call as a whole."""

from collections.abc import Iterable

from roshi.errors import InstanceError, OverloadedError, QueueFullError, UnavailableError, WrongTypeError
from roshi.text import quoted

MAX_CAUSES_NAMED = 6


def any_of(kind: type[InstanceError], errors: Iterable[InstanceError]) -> bool:
    return any(isinstance(error, kind) for error in errors)


def halves(keys: list[bytes], errors: list[InstanceError]) -> list[list[bytes]]:
    """A foreign value fails its whole job. Halving the job finds its key, and frees the others."""
    if len(keys) > 1 and any_of(WrongTypeError, errors):
        return [keys[: len(keys) // 2], keys[len(keys) // 2 :]]
    return []


def explain(
    kind: type[UnavailableError], what: str, key: bytes, errors: list[InstanceError]
) -> UnavailableError:
    causes = list(dict.fromkeys(map(str, errors)))[:MAX_CAUSES_NAMED] or ["its instances were declared dead"]
    message = f"{what} for key {quoted(key)}: {'; '.join(causes)}"
    return OverloadedError(message) if any_of(QueueFullError, errors) else kind(message)
