"""Values that are made from files, and made anew when those change: tokens, secrets and certificates."""

import logging
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Generic, TypeVar
from weakref import WeakSet

log = logging.getLogger("roshi")

T = TypeVar("T")

#: A change is taken once the files have been still for this long. Half a line may grant too much.
SETTLE_S = 0.5

_all: WeakSet["Followed[Any]"] = WeakSet()


class Followed(Generic[T]):
    """A value that follows its files. `value` is what `load` last gave.

    Only the first load raises. If a later one fails, `failure` says why, the load is tried again at each
    check, and the value becomes `fallback`. With no fallback, the last good value stays.

    A path is looked up afresh each time, so a file counts as changed when a symlink on its way is swapped.
    A pipe is read only once, since opening it again could block for ever.
    """

    def __init__(
        self, paths: Iterable[Path | str | None], load: Callable[[], T], fallback: T | None = None
    ) -> None:
        self._paths = [os.fspath(path) for path in dict.fromkeys(paths) if path]
        self._load, self._fallback = load, fallback
        self._loaded = self._seen = self._stamps()
        self._seen_at = 0.0
        self.value = load()
        self.failure: str | None = None
        if self._paths and all(map(os.path.isfile, self._paths)):
            _all.add(self)

    def check(self, settle_s: float = SETTLE_S) -> None:
        stamps = self._stamps()
        if stamps != self._seen:
            self._seen, self._seen_at = stamps, time.monotonic()
        if (stamps != self._loaded or self.failure) and time.monotonic() - self._seen_at >= settle_s:
            self.reload()

    def reload(self) -> None:
        self._loaded, self._seen_at = self._stamps(), time.monotonic()
        try:
            self.value = self._load()
        except Exception as error:
            self._fail(error)
        else:
            self.failure = None
            log.info("reloaded %s", " and ".join(self._paths))

    def _fail(self, error: Exception) -> None:
        if self._fallback is None:
            outcome = "the last good version stays in use"
        else:
            self.value, outcome = self._fallback, "it grants nothing"
        failure = f"cannot reload {' and '.join(self._paths)}, so {outcome}: {error}"
        if failure != self.failure:
            log.error("%s", failure)
        self.failure = failure

    def _stamps(self) -> list[object]:
        return list(map(_stamp, self._paths))


def _stamp(path: str) -> object:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def check_all() -> None:
    """Reload what has changed. A process that follows its files calls this about once a second."""
    for followed in list(_all):
        followed.check()


def reload_all() -> None:
    for followed in list(_all):
        followed.reload()


def failures() -> list[str]:
    """Say which of this process's files cannot be reloaded, and why."""
    return sorted(followed.failure for followed in list(_all) if followed.failure)
