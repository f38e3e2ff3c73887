"""Request bodies in gzip."""

import zlib
from collections.abc import Iterator

from roshi.errors import InputError

#: The values of Content-Encoding that we take, and whether each means gzip.
IS_GZIP = {b"": False, b"identity": False, b"gzip": True, b"x-gzip": True}
_GZIP_FRAMING = 16 + zlib.MAX_WBITS
_PACKED_BYTES_PER_STEP = 2**14
_UNPACKED_BYTES_PER_STEP = 2**18


def gunzip(packed: bytes) -> Iterator[bytes]:
    """Unpacks a step at a time, so that the caller can stop at its limit and let others run.

    `gzip.GzipFile` has no bound on a step: one read runs through any number of empty members.
    """
    stream = zlib.decompressobj(_GZIP_FRAMING)
    for at in range(0, len(packed), _PACKED_BYTES_PER_STEP):
        rest, step = packed[at : at + _PACKED_BYTES_PER_STEP], bytearray()
        while rest:
            if stream.eof:  # a gzip file may be several, joined
                stream = zlib.decompressobj(_GZIP_FRAMING)
            try:
                step += stream.decompress(rest, _UNPACKED_BYTES_PER_STEP)
            except zlib.error as error:
                raise InputError(f"the body is not valid gzip: {str(error).rpartition(': ')[2]}") from None
            rest = stream.unused_data if stream.eof else stream.unconsumed_tail
            if len(step) >= _UNPACKED_BYTES_PER_STEP or not rest:
                yield bytes(step)
                step.clear()
    if packed and not stream.eof:
        raise InputError("the body is not valid gzip: it ends too early")
