"""A backup's directory as its writer sees it: the lock, what is sound in it, and where to go on.

Every call blocks, so run it in a thread.
"""

import fcntl
import os
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

from roshi.backup.archive.catalog import FULL, Catalog, Checkpoint, Label, loss_path, spell
from roshi.backup.archive.pieces import Appender, DamagedError, open_file, pieces, sync_directory
from roshi.backup.retention import Retention
from roshi.errors import BusyError, ConfigError
from roshi.farm.changes.position import Position


class Saved(NamedTuple):
    """The end of the changes that were saved: their position, their full export, and the farm's limits."""

    position: Position
    base: Label
    limits: Retention | None


class Found(NamedTuple):
    """What a directory holds when a session begins.

    `number` is that of the next file, and `newest` the newest checkpoint that can be restored. Without
    `saved`, the backup needs a full export. If that is because of damage, `fault` says which.
    """

    number: int
    newest: Checkpoint | None
    saved: Saved | None
    fault: str | None


class Directory:
    """The directory of one backup. Use it in `with`, which makes it and keeps other backups out."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: BinaryIO | None = None
        #: For each file that was read to its end: how it looked then, and its fault if it had one.
        self._read: dict[Path, tuple[tuple[int, int, int], str | None]] = {}

    def __enter__(self) -> Self:
        self._take_lock()
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock:
            self._lock.close()

    def require_farm(self, farm: str) -> None:
        if any(label.farm != farm for label in Catalog(self.path).labels()):
            raise ConfigError(f"{self.path} holds the backup of another farm: name a new directory")

    def resume(self) -> Found:
        """Finish what an earlier session left open, and find out where the next one goes on."""
        if not (self.path / "lock").exists():  # it may have been removed along with all the rest
            self._take_lock()
        self.tidy()
        catalog = Catalog(self.path)
        self._read = {path: found for path, found in list(self._read.items()) if path.exists()}
        number = max([0, *catalog.changes, *catalog.fulls, *catalog.losses]) + 1
        try:
            saved, fault = self._saved(catalog, number - 1), None
        except DamagedError as error:
            saved, fault = None, str(error)
        return Found(number, self.newest_checkpoint(), saved, fault)

    def newest_checkpoint(self) -> Checkpoint | None:
        """Find the newest checkpoint that can be restored."""
        catalog = Catalog(self.path)
        for label in reversed(list(catalog.labels())):
            if label.base is not None:
                with suppress(DamagedError):
                    self._check(catalog, label.number)
                    if checkpoint := catalog.last([label.number]):
                        return checkpoint
        return None

    def check(self, number: int) -> None:
        """Raise unless the checkpoints in this file of changes can be restored."""
        try:
            self._check(Catalog(self.path), number)
        except DamagedError:  # a listing can miss a file that is renamed meanwhile
            self._check(Catalog(self.path), number)

    def tidy(self) -> None:
        """Finish the open files, less what never counted: a torn last piece, and a part of a full export."""
        unfinished = Catalog(self.path).unfinished
        for path in [path for path in unfinished if FULL in path.name]:
            path.unlink()
        for path in [path for path in unfinished if FULL not in path.name]:
            _finish_changes(path)

    def hold(self, checkpoint: Checkpoint) -> Path:
        """Mark the last checkpoint before a loss, and return the mark's path."""
        path = loss_path(self.path, checkpoint.number)
        with path.open("w") as file:
            file.write(
                f"The farm lost data after {spell(checkpoint.ended_ms)}. "
                "That checkpoint is kept until you delete this file.\n"
            )
            file.flush()
            os.fsync(file.fileno())
        sync_directory(self.path)
        return path

    def _take_lock(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # the parent may be closed to us, or be a mount point that cannot be synced
            sync_directory(self.path.resolve().parent)
        lock = (self.path / "lock").open("ab")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise BusyError(f"another backup is under way in {self.path}") from None
        if self._lock:
            self._lock.close()
        self._lock = lock

    def _saved(self, catalog: Catalog, last_number: int) -> Saved | None:
        for number in range(last_number, 0, -1):
            base = catalog.label(number).base
            if base is None:
                return None
            positions = [footer.position for footer, _ in pieces(catalog.path(number)) if footer.position]
            if positions:
                self._check(catalog, last_number)
                position = Position.parse(positions[-1])
                return Saved(position, catalog.label(base, FULL), catalog.retention(number))
        return None

    def _check(self, catalog: Catalog, number: int) -> None:
        """Read all that a file's checkpoints need. A file is read again only once it has changed."""
        for path in catalog.needs(number):
            with open_file(path) as file:
                status = os.fstat(file.fileno())
            look = status.st_ino, status.st_size, status.st_mtime_ns
            look_then, fault = self._read.get(path, (None, None))
            if look != look_then:
                fault = _fault_in(path)
                self._read[path] = look, fault
            if fault:
                raise DamagedError(fault)


def _fault_in(path: Path) -> str | None:
    try:
        for _ in pieces(path):
            pass
    except DamagedError as error:
        return str(error)
    return None


def _finish_changes(path: Path) -> None:
    finished = path.with_suffix("")
    if finished.exists():  # a sync tool has left the open form beside it
        path.unlink()
        return
    try:
        end = max((piece.end for piece in pieces(path)), default=0)
    except DamagedError:
        path.rename(finished)  # as it is, since its first checkpoints may be sound
        return
    if end == 0:
        path.unlink()
        return
    os.truncate(path, end)
    with closing(Appender(path)) as file:
        file.finish()
