"""From chunks of bytes to pieces of text: gzip, byte-order marks and encodings.

The text before a fault is yielded before the fault is raised, so the caller knows its line.
"""

import codecs
from collections.abc import Iterator
from itertools import chain

from roshi.errors import InputError
from roshi.support.compression import GZIP_MAGIC, gunzip
from roshi.support.text import quoted

CHUNK_BYTES = 64 * 1024
SNIFF_BYTES = 256

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}

_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it first",
    b"\xfd7zXZ\x00": "compressed with xz: unpack it first",
    b"BZh91AY": "compressed with bzip2: unpack it first",
    GZIP_MAGIC: "gzipped twice: unpack it first",
}


def read_text(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """The chunks' text, in pieces of bounded size that may end anywhere."""
    head = _head(chunks)
    if head.startswith(GZIP_MAGIC):
        chunks = filter(None, gunzip(chain([head], chunks), "the file"))
        head = _head(chunks)
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"the file is {kind}")
    for mark, declared in _MARKS.items():
        if head.startswith(mark):
            advice = "the byte-order mark declares that encoding, so the file is damaged or mixes two"
            yield from _decode(chain([head[len(mark) :]], chunks), declared, advice)
            return
    advice = "name the file's encoding with --encoding, such as cp1252 for Western European Windows"
    yield from _decode(chain([head], chunks), _unmarked_encoding(head[:SNIFF_BYTES], encoding), advice)


def _head(chunks: Iterator[bytes]) -> bytes:
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= SNIFF_BYTES or (
            (b"\n" in head or b"}" in head) and len(head) > len(codecs.BOM_UTF32)
        ):
            break
    return head


def _unmarked_encoding(head: bytes, given: str | None) -> str:
    if given is not None and codecs.lookup(given).name != "utf-16":
        return given
    # Every format starts with much ASCII, which UTF-16 pads with a zero byte, always on the same side.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if given is None and abs(even - odd) * 8 <= len(head):
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode(chunks: Iterator[bytes], encoding: str, advice: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chunks:
            state = decoder.getstate()
            try:
                yield decoder.decode(chunk)
            except UnicodeError:
                # Go over the chunk again by single bytes, to hand on all that precedes the fault.
                decoder.setstate(state)
                yield from (decoder.decode(chunk[at : at + 1]) for at in range(len(chunk)))
    except UnicodeDecodeError as error:
        culprit = error.object[error.start : error.end]
        raise InputError(f"{quoted(culprit)} is not valid {encoding}: {advice}") from None
    except UnicodeError:
        raise InputError(f"the text is not valid {encoding}: {advice}") from None
    try:
        yield decoder.decode(b"", final=True)
    except UnicodeError:
        raise InputError(f"the last character is not valid {encoding}, or is cut short: {advice}") from None
