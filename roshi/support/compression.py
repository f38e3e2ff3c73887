"""Unpacking a gzipped request in short steps, so that a server can stop at its limit and serve others."""

import gzip
import io
import zlib
from collections.abc import Iterator

from roshi.errors import InputError

GZIP_MAGIC, GZIP_WBITS = b"\x1f\x8b", 16 + zlib.MAX_WBITS
#: A step ends once it has taken, or has given, this many bytes.
PACKED_BYTES_PER_STEP, UNPACKED_BYTES_PER_STEP = 2**13, 2**16
#: One read of `gzip` runs through any amount of padding and of empty members, so that has a limit.
MAX_FRUITLESS_BYTES = 2**15


class _Metered(io.BytesIO):
    """Packed bytes, which refuse to be read beyond `limit`."""

    limit = 0

    def read(self, size: int | None = -1, /) -> bytes:
        if self.tell() > self.limit:
            raise gzip.BadGzipFile(f"more than {MAX_FRUITLESS_BYTES} bytes in a row unpack to nothing")
        return super().read(min(size or 0, PACKED_BYTES_PER_STEP))


def gunzip(packed: bytes, what: str) -> Iterator[bytes]:
    """Give the unpacked bytes, step by step. `what` names them in an error."""
    source = _Metered(packed)
    step, step_start = bytearray(), 0
    with gzip.GzipFile(fileobj=source) as file:
        while True:
            source.limit = source.tell() + MAX_FRUITLESS_BYTES
            try:
                data = file.read1(UNPACKED_BYTES_PER_STEP)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise InputError(f"{what} is not valid gzip: {error}") from None
            if not data:
                break
            step += data
            if len(step) >= UNPACKED_BYTES_PER_STEP or source.tell() - step_start >= PACKED_BYTES_PER_STEP:
                yield bytes(step)
                step, step_start = bytearray(), source.tell()
    yield bytes(step)
