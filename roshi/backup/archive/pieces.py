"""One file of a backup: *pieces*, each of them a whole export in a gzip member of its own.

A piece is on disk before the next begins, so a crash can tear only the last. While a file grows, its name
ends in `.open`. A closing piece and a rename finish it, and then it never changes.
"""

import gzip
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec

from roshi.errors import InputError
from roshi.files import export_footer, export_header
from roshi.support.compression import GZIP_MAGIC, GZIP_WBITS

OPEN = ".open"
#: A header has up to a thousand policies, and a footer a position.
MAX_HEADER_BYTES, MAX_FOOTER_BYTES = 16 * 2**20, 2**16
#: Past a fault in an open file, so many offsets that look like a piece's start are tried.
MAX_STARTS_TRIED = 1_000
_LEVEL, _MAGIC = 1, GZIP_MAGIC + b"\x08"
#: Deflate packs at most about 1,000 bytes into one, so a read unpacks to 16 MiB at most.
_READ_BYTES = 2**14


class DamagedError(InputError):
    """A file of a backup is missing, or is not as it was written."""


class Footer(msgspec.Struct, omit_defaults=True):
    """What a piece's footer adds to an export's. With both times, it is a checkpoint."""

    position: str | None = None
    began_ms: int | None = None
    ended_ms: int | None = None
    last: bool = False
    #: The name of each instance's latest loss of state: see `losses`.
    losses: dict[str, str] = {}


class Piece(NamedTuple):
    footer: Footer
    end: int


class Appender:
    """Appends to an open file, which it makes if need be. After one failure, every call fails."""

    def __init__(self, path: Path, header: Mapping[str, object] = {}) -> None:
        self.path, self._header = path, header
        self.size = self._count = 0
        self._descriptor: int | None = None
        self._deflater: Any = None
        self._error: OSError | None = None

    def write(self, lines: bytes) -> None:
        if self._deflater is None:
            self._deflater, self._count = zlib.compressobj(_LEVEL, wbits=GZIP_WBITS), 0
            self._append(self._deflater.compress(export_header(self._header)))
        self._count += lines.count(b"\n")
        self._append(self._deflater.compress(lines))

    def commit(self, footer: Footer) -> None:
        """End a piece, and return once that is on disk."""
        self.write(b"")
        line = export_footer(self._count, msgspec.to_builtins(footer))
        self._append(self._deflater.compress(line) + self._deflater.flush(), durable=True)
        self._deflater, self._header = None, {}

    def finish(self) -> None:
        self.commit(Footer(last=True))
        self.close()
        self.path.rename(self.path.with_suffix(""))
        sync_directory(self.path.parent)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _append(self, data: bytes, *, durable: bool = False) -> None:
        if self._error:
            raise self._error
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
                self.size = os.fstat(self._descriptor).st_size
                sync_directory(self.path.parent)
            while data:
                data = data[os.write(self._descriptor, data) :]
            if durable:
                os.fsync(self._descriptor)
                self.size = os.fstat(self._descriptor).st_size
        except OSError as error:
            self._error = OSError(error.errno, error.strerror, str(self.path))
            if self._descriptor is not None:
                with suppress(OSError):  # a piece that may not be on disk must not look whole
                    os.ftruncate(self._descriptor, self.size)
            raise self._error from None


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def open_file(path: Path) -> BinaryIO:
    """Open a file to read it. One that was open when it was listed may have been finished since."""
    try:
        return path.open("rb")
    except FileNotFoundError:
        if path.suffix == OPEN:
            return open_file(path.with_suffix(""))
        raise DamagedError(f"{path} is missing") from None


def first_line(path: Path) -> bytes:
    """Read a file's first header. It is unchecked, since a checksum comes only at the end of a piece."""
    try:
        with open_file(path) as file, gzip.open(file) as text:
            return text.readline(MAX_HEADER_BYTES)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise DamagedError(f"{path} is damaged: {error}") from None


def pieces(path: Path) -> Iterator[Piece]:
    """Give a file's pieces, each once its checksum is found right. An open file's torn end is no fault."""
    with open_file(path) as file:
        piece, size = Piece(Footer(), 0), os.fstat(file.fileno()).st_size
        while piece.end < size:
            try:
                piece = _read(file, piece.end, size)
            except (zlib.error, EOFError, msgspec.DecodeError) as error:
                if path.suffix == OPEN and not _has_piece_after(file, piece.end, size):
                    return
                raise DamagedError(f"{path} is damaged after byte {piece.end}: {error}") from None
            yield piece
    if not (piece.footer.last or path.suffix == OPEN):
        raise DamagedError(f"{path} is damaged: it is cut short")


def _read(file: BinaryIO, start: int, size: int) -> Piece:
    """Read the piece at this offset. `gzip` and `xopen` cannot do that: they hide where a member ends."""
    file.seek(start)
    inflater, tail = zlib.decompressobj(GZIP_WBITS), b""
    while not inflater.eof:
        data = file.read(min(_READ_BYTES, size - file.tell()))
        if not data:
            raise EOFError("it is cut short")
        tail = (tail + inflater.decompress(data))[-MAX_FOOTER_BYTES:]
    last_line = tail.removesuffix(b"\n").rpartition(b"\n")[2]
    return Piece(msgspec.json.decode(last_line, type=Footer), file.tell() - len(inflater.unused_data))


def _has_piece_after(file: BinaryIO, fault: int, size: int) -> bool:
    """Say whether a whole piece follows a fault. If so, the fault is damage, and no torn end."""
    at = fault + 1
    for _ in range(MAX_STARTS_TRIED):
        if (start := _find_start(file, at, size)) is None:
            break
        with suppress(zlib.error, EOFError, msgspec.DecodeError):
            _read(file, start, size)
            return True
        at = start + 1
    return False


def _find_start(file: BinaryIO, at: int, size: int) -> int | None:
    for offset in range(at, size, _READ_BYTES):
        file.seek(offset)
        if (found := file.read(_READ_BYTES + len(_MAGIC) - 1).find(_MAGIC)) >= 0:
            return offset + found
    return None
