"""What a backup's directory holds: its checkpoints, and the files that each of them needs.

The files of changes are numbered consecutively. A full export has the number of the first one that goes with
it. Each file of changes names its *base*: the full export from which its checkpoints are restored, with all
files of changes from that number on. One that was written before any full export counted has no base.

A *mark of a loss* has the number of the last file with a checkpoint from before the farm lost data. It
*holds* the files which that checkpoint needs, while later ones may be pruned.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import msgspec

from roshi.backup.archive.clocks import Clocks
from roshi.backup.archive.pieces import OPEN, DamagedError, first_line, pieces
from roshi.backup.retention import Retention
from roshi.errors import InputError

FULL, CHANGES = "full", "changes"
_NAME = re.compile(rf"(\d{{8,18}})\.({FULL}|{CHANGES})\.jsonl\.gz(\{OPEN})?", re.ASCII)
_LOSS_NAME = re.compile(r"(\d{8,18})\.loss", re.ASCII)
MAX_FAULTS_NAMED = 5
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Label(msgspec.Struct):
    """What a file's first header says of it, in the field `backup`."""

    farm: str
    number: int
    opened_ms: int
    base: int | None = None
    clocks: Clocks | None = None


class Checkpoint(NamedTuple):
    """A moment that can be restored. It needs the first `end` bytes of the changes with this `number`."""

    number: int
    end: int
    began_ms: int
    ended_ms: int
    loss_names: dict[str, str]


class Span(NamedTuple):
    """Checkpoints with no break in the changes between them."""

    first: Checkpoint
    last: Checkpoint

    def __str__(self) -> str:
        return f"{spell(self.first.ended_ms)} to {spell(self.last.ended_ms)}"


def spell(ms: int) -> str:
    return (EPOCH + timedelta(milliseconds=ms)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def path_of(directory: Path, number: int, kind: str, suffix: str = "") -> Path:
    return directory / f"{number:08}.{kind}.jsonl.gz{suffix}"


def loss_path(directory: Path, number: int) -> Path:
    return directory / f"{number:08}.loss"


class Catalog:
    """The directory as it was listed. It passes over all other names, and changes nothing.

    `unfinished` has the open files. A sync tool may leave one beside its finished form, which outranks it.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.unfinished: list[Path] = []
        self.losses: dict[int, Path] = {}
        self.fulls: dict[int, Path] = {}
        self.changes: dict[int, Path] = {}
        for path in sorted(directory.iterdir()):
            if name := _LOSS_NAME.fullmatch(path.name):
                self.losses[int(name[1])] = path
            elif name := _NAME.fullmatch(path.name):
                number, kind, is_open = int(name[1]), name[2], bool(name[3])
                if is_open:
                    self.unfinished.append(path)
                if kind == CHANGES:
                    self.changes.setdefault(number, path)
                elif not is_open:
                    self.fulls[number] = path
        self._header = cache(self._read_header)
        for number, path in list(self.changes.items()):
            with suppress(DamagedError):
                if path.suffix == OPEN and not any(pieces(path)):  # nothing in it has counted yet
                    del self.changes[number]

    def _read_header(self, path: Path) -> tuple[Label, Retention | None]:
        try:
            header = msgspec.json.decode(first_line(path), type=dict)
            label, retention = msgspec.convert(header.get("backup"), Label), Retention.decode(header)
        except DamagedError:
            raise
        except (msgspec.MsgspecError, InputError) as error:
            raise DamagedError(f"{path} has no header of a backup: {error}") from None
        if label.number != int(path.name.partition(".")[0]):
            raise DamagedError(f"{path} was written as number {label.number}")
        return label, retention

    def path(self, number: int, kind: str = CHANGES) -> Path:
        if path := (self.fulls if kind == FULL else self.changes).get(number):
            return path
        raise DamagedError(f"{path_of(self.directory, number, kind)} is missing")

    def label(self, number: int, kind: str = CHANGES) -> Label:
        return self._header(self.path(number, kind))[0]

    def retention(self, number: int) -> Retention | None:
        return self._header(self.path(number))[1]

    def labels(self) -> Iterator[Label]:
        """Give the labels of the files of changes whose headers can be read, oldest first."""
        for number in self.changes:
            with suppress(DamagedError):
                yield self.label(number)

    def needs(self, number: int) -> list[Path]:
        """List what a file's checkpoints need: the full export, then the changes. It reads only headers."""
        label = self.label(number)
        assert label.base is not None
        files = [(label.base, FULL), *((n, CHANGES) for n in range(label.base, number + 1))]
        for file in files:
            if self.label(*file).farm != label.farm:
                raise DamagedError(f"{self.path(*file)} is from another farm's backup")
        return [self.path(*file) for file in files]

    def verify(self, checkpoint: Checkpoint) -> None:
        """Read all that a checkpoint needs. Its own file was read as far as that when it was found."""
        for path in self.needs(checkpoint.number)[:-1]:
            footers = [piece.footer for piece in pieces(path)]
            if not (footers and footers[-1].last):
                raise DamagedError(f"{path} was copied before it was finished")

    def checkpoints(self, number: int) -> Iterator[Checkpoint]:
        for footer, end in pieces(self.path(number)):
            if footer.began_ms is not None and footer.ended_ms is not None:
                yield Checkpoint(number, end, footer.began_ms, footer.ended_ms, footer.losses)

    def last(self, numbers: Iterable[int], at_ms: int | None = None) -> Checkpoint | None:
        """Find the last checkpoint in these files, of those that had ended by a time."""
        for number in sorted(numbers, reverse=True):
            if at_ms is not None and self.label(number).opened_ms > at_ms:
                continue
            found = None
            for checkpoint in self.checkpoints(number):
                if at_ms is not None and checkpoint.ended_ms > at_ms:
                    break
                found = checkpoint
            if found:
                return found
        return None

    def is_held(self, number: int) -> bool:
        """Say whether the last checkpoint before a loss needs the files with this number."""
        return any(number in numbers for numbers in self._held)

    @cached_property
    def _held(self) -> list[range]:
        held = []
        for end in self.losses:
            bases = [label.base for label in self.labels() if label.number <= end and label.base is not None]
            if bases:
                held.append(range(bases[-1], end + 1))
        return held

    def by_base(self) -> dict[int, list[int]]:
        """Group the files of changes by their base, oldest first, less those whose base was pruned."""
        oldest_due = min((n for n in [*self.changes, *self.fulls] if not self.is_held(n)), default=0)
        found: dict[int, list[int]] = defaultdict(list)
        for label in self.labels():
            if label.base is not None and (label.base >= oldest_due or self.is_held(label.base)):
                found[label.base].append(label.number)
        return found

    def spans(self) -> tuple[list[Span], list[str]]:
        """List what can be restored, going by the headers and by the ends of each span, and the faults."""
        faults = self._faults_in_numbering()
        spans: list[Span] = []
        sound_up_to = None
        for numbers in self.by_base().values():
            sound = self._sound_part(numbers, faults)
            if sound is None:
                continue
            span, last_number = sound
            if sound_up_to == numbers[0] - 1:  # no break lies between it and the one before
                span = Span(spans.pop().first, span.last)
            spans.append(span)
            sound_up_to = last_number
        return spans, list(dict.fromkeys(faults))

    def _faults_in_numbering(self) -> list[str]:
        faults, newest = [], max(self.changes, default=0)
        for number in self.changes:
            try:
                self.label(number)
                if number < newest and number not in self.losses:
                    self.path(number + 1)  # raises if the next file is missing
            except DamagedError as error:
                faults.append(str(error))
        return faults

    def _sound_part(self, numbers: list[int], faults: list[str]) -> tuple[Span, int] | None:
        """Find the span of one base's files up to the first fault, and the last file before that fault."""
        for count in range(len(numbers), 0, -1):
            part = numbers[:count]
            try:
                self.needs(part[-1])
                first = next((found for number in part for found in self.checkpoints(number)), None)
                last = self.last(part)
            except DamagedError as error:
                faults.append(str(error))
            else:
                return (Span(first, last), part[-1]) if first and last else None
        return None

    def choose(self, at_ms: int | None) -> Checkpoint:
        """Find the last checkpoint that had ended by a time, or the newest. A fault raises an error."""
        if at_ms is None and (newest := self.last(self.changes)):
            for number in range(newest.number, max([*self.changes, *self.fulls]) + 1):
                self.path(number)  # raises if a later file is missing
            return newest
        spans, faults = self.spans()
        for first, last in reversed(spans):
            if at_ms is not None and first.ended_ms <= at_ms <= last.ended_ms:
                return self.last(range(first.number, last.number + 1), at_ms) or first
        problem = f"{self.directory} holds no checkpoint"
        if spans and at_ms is not None:
            problem = f"{spell(at_ms)} is outside what can be restored: {', '.join(map(str, spans))}"
        raise InputError("; ".join([problem, *faults[:MAX_FAULTS_NAMED]]))

    def last_before_loss(self, number: int) -> Checkpoint | None:
        """Find the checkpoint that the mark of a loss with this number holds."""
        return self.last(n for n in self.changes if n <= number)
