"""Unpacking gzip, for request bodies and for files."""

import zlib
from collections.abc import Iterable, Iterator

from roshi.errors import InputError

GZIP_MAGIC, GZIP_WBITS = b"\x1f\x8b", 16 + zlib.MAX_WBITS
_UNPACKED_BYTES_PER_STEP = 2**16


def gunzip(chunks: Iterable[bytes], what: str) -> Iterator[bytes]:
    """A step or more for each chunk, so that the caller can stop at its limit and let others run.

    `gzip.GzipFile` has no bound on a step: one read runs through any number of empty members.
    """
    stream, rest, step = zlib.decompressobj(GZIP_WBITS), None, bytearray()
    try:
        for rest in chunks:
            # After a member, another may follow, or the zeros that pad a block.
            while rest := rest.lstrip(b"\0") if stream.eof else rest:
                if len(step) >= _UNPACKED_BYTES_PER_STEP:
                    yield bytes(step)
                    step.clear()
                stream = zlib.decompressobj(GZIP_WBITS) if stream.eof else stream
                step += stream.decompress(rest, _UNPACKED_BYTES_PER_STEP)
                rest = stream.unused_data if stream.eof else stream.unconsumed_tail
            yield bytes(step)
            step.clear()
    except zlib.error as error:
        yield bytes(step)
        raise InputError(f"{what} is not valid gzip: {str(error).rpartition(': ')[2]}") from None
    if rest is not None and not stream.eof:
        raise InputError(f"{what} is not valid gzip: it is cut short")
