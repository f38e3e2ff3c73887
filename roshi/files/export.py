"""The export format: JSON Lines between a header with a version and a footer with a count.

Backups outlive releases. Whatever an older reader would misread needs a new VERSION.
"""

from base64 import b64encode
from collections.abc import Mapping
from json.encoder import encode_basestring, encode_basestring_ascii

from roshi.errors import InputError
from roshi.events import Event, plain_score
from roshi.text import quoted

VERSION = 1

_HEADER = "roshi_export"
_FOOTER = "roshi_export_end"


def export_header() -> bytes:
    return f'{{"{_HEADER}": {VERSION}}}\n'.encode()


def export_line(event: Event, deleted: bool) -> bytes:
    """One event or tombstone, as a line that is safe to show on a terminal."""
    try:
        key, member, encoding = event.key.decode(), event.member.decode(), ""
    except UnicodeDecodeError:
        key, member = b64encode(event.key).decode(), b64encode(event.member).decode()
        encoding = ', "encoding": "base64"'
    return (
        f'{{"op": "{"delete" if deleted else "insert"}", "key": {_string(key)}, '
        f'"score": {plain_score(float(event.score))!r}, "member": {_string(member)}{encoding}}}\n'
    ).encode()


def export_footer(count: int) -> bytes:
    """The proof that an export is whole. `count` is its number of event lines, tombstones included."""
    return f'{{"{_FOOTER}": {count}}}\n'.encode()


def _string(text: str) -> str:
    # JSON itself lets DEL, C1 and bidi controls through, so text with any of them goes out as ASCII.
    return encode_basestring(text) if text.isprintable() else encode_basestring_ascii(text)


class ExportCheck:
    """Follows a file's objects, to see that every export begun in it is whole."""

    def __init__(self) -> None:
        self._header_line: int | None = None
        self._events = 0

    def is_event(self, line: int, record: Mapping[str, object]) -> bool:
        """Take the next object. False for a header or a footer."""
        if _HEADER in record:
            self.finish()
            version = record[_HEADER]
            if type(version) is not int or version != VERSION:
                raise InputError(
                    f"export version {quoted(str(version))} is unknown, as this roshi reads version "
                    f"{VERSION}: import it with the release that wrote it, or a later one"
                )
            self._header_line, self._events = line, 0
            return False
        if _FOOTER in record:
            if self._header_line is not None and record[_FOOTER] != self._events:
                raise InputError(
                    f"the footer counts {quoted(str(record[_FOOTER]))} events but the export holds "
                    f"{self._events}, so lines were lost or added: {self._advice()}"
                )
            self._header_line = None
            return False
        self._events += 1
        return True

    def finish(self) -> None:
        if self._header_line is not None:
            raise InputError(
                f"the export is cut short, with no footer after {self._events} events: {self._advice()}"
            )

    def _advice(self) -> str:
        return f"to import it anyway, drop its first line (line {self._header_line})"
