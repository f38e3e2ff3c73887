"""Loading a checkpoint into a farm.

The changes are read first, and kept in memory as far as they fit. So a row of the full export that they have
overtaken is never written, and an event that was erased does not come back even for a moment.
"""

import asyncio
from collections.abc import Iterator
from io import SEEK_END, RawIOBase
from pathlib import Path
from typing import BinaryIO, cast

from roshi.backup.archive.catalog import Catalog, Checkpoint
from roshi.backup.archive.pieces import DamagedError, open_file
from roshi.backup.export import Scope, holds_keys
from roshi.backup.instances import read_notes, write_notes
from roshi.backup.load import Loader
from roshi.backup.sender import Sender
from roshi.errors import InputError
from roshi.events import FLOOR, Event, State, new_event
from roshi.farm.routing.routes import Routes
from roshi.files import Batch, ReadOptions, ReadReport, read_batches
from roshi.scanning.progress import Progress

#: Past this much, the changes so far are written, and the farm merges the rest with them.
MAX_REMEMBERED_BYTES, _STATE_BYTES = 32 * 2**20, 320

_Row = tuple[Event, bool]


class _FirstBytes(RawIOBase):
    """The first bytes of a file."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._left = file, size

    def read(self, size: int = -1, /) -> bytes:
        data = self._file.read(min(size, self._left))
        self._left -= len(data)
        return data


class _Latest:
    """The best state of each member that the changes name."""

    def __init__(self) -> None:
        self._keys: dict[bytes, dict[bytes, State]] = {}
        self.size = 0

    def add(self, rows: list[_Row]) -> None:
        for (key, score, member), deleted in rows:
            states, state = self._keys.setdefault(key, {}), State(score, deleted)
            if member not in states:
                self.size += _STATE_BYTES + len(key) + len(member)
            states[member] = max(state, states.get(member, state))

    def absorb(self, rows: list[_Row]) -> list[_Row]:
        """Take the rows of the members that it has, and return the others that no floor has erased."""
        others = []
        for row in rows:
            (key, score, member), _ = row
            if (states := self._keys.get(key)) and member in states:
                self.add([row])
            elif not (states and _is_erased(states, score, member)):
                others.append(row)
        return others

    def rows(self) -> list[_Row]:
        return [
            (new_event((key, score, member)), deleted)
            for key, states in self._keys.items()
            for member, (score, deleted) in states.items()
            if not _is_erased(states, score, member)
        ]


def _is_erased(states: dict[bytes, State], score: float, member: bytes) -> bool:
    return member != FLOOR and FLOOR in states and score <= states[FLOOR].score


async def claim(routes: Routes, farm: str) -> bool:
    """Say whether the backup of the farm with this id belongs in the farm of these routes.

    It does in its own farm, and in an empty one. That gets a note, so that a restore can be repeated there.
    """
    topology, field = routes.pool.topology, b"restored:" + farm.encode()
    if topology.farm == farm:
        return True
    if any(reply.note for reply in (await read_notes(routes, field)).values()):
        return True
    if await holds_keys(routes):
        return False
    await write_notes(routes, field, dict.fromkeys(topology.instances, b"1"))
    return True


async def restore(
    catalog: Catalog, checkpoint: Checkpoint, scope: Scope, added: bytes, loader: Loader, progress: Progress
) -> None:
    """Merge a checkpoint, which must have been verified, into a farm. `added` goes before each key."""
    sizes = {path: _size(path) for path in catalog.needs(checkpoint.number)}
    full, *changes = sizes
    sizes[changes[-1]] = checkpoint.end
    progress.begin("restore", sum(sizes.values()))
    keys, latest = set(scope.keys), _Latest()
    loader.bounded = False  # a tombstone must last until the row that it beats has come

    def is_wanted(key: bytes) -> bool:
        return key in keys if keys else key.startswith(scope.prefix)

    def rows_in(path: Path) -> Iterator[list[_Row]]:
        for batch in _batches(path, sizes[path], progress):
            rows = list(zip(batch.events, batch.deleted, strict=True))
            if keys or scope.prefix:
                rows = [(event, deleted) for event, deleted in rows if is_wanted(event[0])]
            yield rows

    async def send(rows: list[_Row]) -> None:
        if added:
            rows = [(new_event((added + key, score, member)), gone) for (key, score, member), gone in rows]
        await sender.put([event for event, deleted in rows if deleted], True)
        await sender.put([event for event, deleted in rows if not deleted], False)
        await asyncio.sleep(0)  # the replies and the surveys have their turn

    async with Sender(loader) as sender:
        for path in changes:
            for rows in rows_in(path):
                latest.add(rows)
                await asyncio.sleep(0)
                if latest.size > MAX_REMEMBERED_BYTES:
                    await send(latest.rows())
                    latest = _Latest()
        for rows in rows_in(full):
            await send(latest.absorb(rows) if latest.size else rows)
        await send(latest.rows())
        await sender.flush()


def _size(path: Path) -> int:
    with open_file(path) as file:
        return file.seek(0, SEEK_END)


def _batches(path: Path, size: int, progress: Progress) -> Iterator[Batch]:
    report, shown = ReadReport(), 0
    with open_file(path) as file:
        try:
            for batch in read_batches(cast(BinaryIO, _FirstBytes(file, size)), ReadOptions("jsonl"), report):
                progress.advance(report.bytes_read - shown, len(batch.events))
                shown = report.bytes_read
                yield batch
        except InputError as error:
            raise DamagedError(f"{path} is damaged: {error}") from None
