"""The unpacked bytes of a file or a pipe. xopen tells the compression from the content, and unpacks it."""

import io
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from xopen import xopen

from roshi.files.report import ReadReport

READ_BYTES = 64 * 1024
#: This much gzip unpacks to at most a thousand times as much.
GZIP_STEP_BYTES = 1024

_GZIP_START, _ZSTD_START = b"\x1f\x8b", b"\x28\xb5\x2f\xfd"
#: This makes zlib read and check the header and the checksum of gzip.
_GZIP_WBITS = zlib.MAX_WBITS + 16


class Packed(io.BufferedReader):
    """A stream as the decompressors read it. It has no name, by which xopen might be misled."""

    def __init__(self, stream: BinaryIO, report: ReadReport) -> None:
        super().__init__(_Chunks(_counted(stream, report)), READ_BYTES)
        self._is_pipe = not stream.seekable()
        #: Whether the latest `read` gave bytes. The readers of bzip2 and xz stop quietly at a later stream
        #: whose start is damaged, and this tells that from the end of the file, where a `read` gives none.
        self.is_midway = False

    def read(self, size: int | None = -1) -> bytes:
        """Give what has arrived. To wait for `size` bytes would hold back the rows of a silent pipe."""
        data = self.read1(-1 if size is None else size)
        self.is_midway = bool(data)
        return data

    def unpacked(self) -> Any:
        """Open the unpacked bytes, so that `read1` gives them as soon as they have arrived."""
        start = self.peek()
        if self._is_pipe and start.startswith(_GZIP_START):
            return io.BufferedReader(_Chunks(_gunzip(self)))
        file: Any = xopen(self, "rb", threads=0)
        if start.startswith(_ZSTD_START):
            file = file.detach()  # xopen adds a second buffer, which waits until it is full
        return file


class _Chunks(io.RawIOBase):
    """A stream of the chunks that an iterator gives."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._chunk = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._chunk.readinto(buffer):
            return count
        self._chunk = io.BytesIO(next(self._chunks, b""))
        return self._chunk.readinto(buffer)


def _counted(stream: BinaryIO, report: ReadReport) -> Iterator[bytes]:
    while data := stream.read(READ_BYTES):
        report.bytes_read += len(data)
        yield data


def _gunzip(packed: Packed) -> Iterator[bytes]:
    """Unpack gzip as it arrives. The readers of xopen and `gzip` wait for more while they still hold rows."""
    member = zlib.decompressobj(_GZIP_WBITS)
    while data := packed.read(GZIP_STEP_BYTES):
        while data:
            if not member.eof:
                yield member.decompress(data)
                data = member.unused_data
            elif data := data.lstrip(b"\0"):  # zeros may pad a member
                member = zlib.decompressobj(_GZIP_WBITS)
    if not member.eof:
        raise EOFError("the compressed data has no end")
