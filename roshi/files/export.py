"""The export format: JSON Lines between a header with a version and a footer with a count.

Backups outlive releases. Whatever an older reader would misread needs a new version. Version 2 adds
the `clear` line, which holds a key's floor.
"""

from base64 import b64encode
from collections.abc import Mapping
from json.encoder import encode_basestring, encode_basestring_ascii

from roshi.errors import InputError
from roshi.events import FLOOR, Event, plain_score
from roshi.files.findings import Findings
from roshi.text import quoted

VERSIONS = (1, 2)

_HEADER = "roshi_export"
_FOOTER = "roshi_export_end"
_PARTIAL = "partial"


def export_header(version: int = 1, *, partial: bool = False) -> bytes:
    """A format-2 farm needs version 2. Any other gets version 1, which every release reads."""
    return _mark(_HEADER, version, partial)


def export_line(event: Event, deleted: bool) -> bytes:
    """One event, tombstone or floor, as a line that is safe to show on a terminal."""
    try:
        key, member, encoding = event.key.decode(), event.member.decode(), ""
    except UnicodeDecodeError:
        key, member = b64encode(event.key).decode(), b64encode(event.member).decode()
        encoding = ', "encoding": "base64"'
    if deleted and event.member == FLOOR:
        op, named = "clear", ""
    else:
        op, named = "delete" if deleted else "insert", f', "member": {_string(member)}'
    score = plain_score(float(event.score))
    return f'{{"op": "{op}", "key": {_string(key)}, "score": {score!r}{named}{encoding}}}\n'.encode()


def export_footer(count: int, *, partial: bool = False) -> bytes:
    """The proof that an export ran to its end. `count` is its number of lines between header and footer.

    An export is `partial` if some keys could not be read. Its header or its footer may say so, since
    an instance can fail after the header is written.
    """
    return _mark(_FOOTER, count, partial)


def _mark(name: str, number: int, partial: bool) -> bytes:
    more = f', "{_PARTIAL}": true' if partial else ""
    return f'{{"{name}": {number}{more}}}\n'.encode()


def _string(text: str) -> str:
    # JSON itself lets DEL, C1 and bidi controls through, so text with any of them goes out as ASCII.
    return encode_basestring(text) if text.isprintable() else encode_basestring_ascii(text)


class ExportCheck:
    """Follows a file's objects, to see that every export begun in it is whole."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._header_line: int | None = None
        self._events = 0

    def is_event(self, line: int, record: Mapping[str, object]) -> bool:
        """Take the next object. False for a header or a footer."""
        if (_HEADER in record or _FOOTER in record) and record.get(_PARTIAL):
            self._findings.warn(
                "partial",
                line,
                "this export is partial: it was made with --allow-degraded while some keys had no read "
                "quorum, so it may lack events and deletes",
            )
        if _HEADER in record:
            self.finish()
            version = record[_HEADER]
            if type(version) is not int or version not in VERSIONS:
                raise InputError(
                    f"export version {quoted(str(version))} is unknown, as this roshi reads up to version "
                    f"{VERSIONS[-1]}: import it with the release that wrote it, or a later one"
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
