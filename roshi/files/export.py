"""The export format: JSON Lines between a header with a version and a footer with a count.

Exports outlive releases, so whatever an older reader would misread needs a new version. Version 2 is
written. Version 1 is the same without the `clear` line, which holds a key's floor.
"""

import json
from base64 import b64encode
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from json.encoder import encode_basestring, encode_basestring_ascii

from roshi.events import FLOOR, Event, plain_score
from roshi.files.options import ReadOptions
from roshi.files.report import FileError, ReadReport
from roshi.support.text import plural, quoted

VERSION = 2
#: The names in every line but a clear and one in base64.
USUAL_NAMES = ("op", "key", "score", "member")

_HEADER = "roshi_export"
_FOOTER = "roshi_export_end"
_PARTIAL = "partial"
_PLAIN_ASCII = bytes(byte for byte in range(32, 127) if byte not in b'"\\')
_LINE = b'{"op": "%b", "key": "%b", "score": %%b, "member": "%%b"}\n'
_MAX_PLAIN_DIGITS = 15


def export_header(fields: Mapping[str, object] = {}) -> bytes:
    """Make an export's first line. Readers give the `fields` back with each row."""
    return json.dumps({_HEADER: VERSION, **fields}).encode() + b"\n"


def export_line(event: Event, deleted: bool) -> bytes:
    """Write one event, tombstone or floor as a line that is safe to show on a terminal."""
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


def export_lines(sets: Mapping[bytes, Sequence[bytes]], deleted: bool) -> bytes:
    """Write the `export_line` of each member and score in each key's rows, which are as Redis gives them.

    Most of an export's time would go into formatting, so one format call makes all the usual lines.
    """
    rows = list(chain.from_iterable(sets.values()))
    members, scores = rows[::2], rows[1::2]
    try:
        keys, members_escaped = _escaped(list(sets)), _escaped(members)
        usual = FLOOR not in members
    except UnicodeDecodeError:
        usual = False
    if not usual:
        return b"".join(
            export_line(Event(key, float(score), member), deleted)
            for key, own in sets.items()
            for member, score in zip(own[::2], own[1::2], strict=True)
        )
    rows[::2], rows[1::2] = _spelled(scores), members_escaped  # a line has the score first
    op = b"delete" if deleted else b"insert"
    lines = (
        _LINE % (op, key.replace(b"%", b"%%")) * (len(own) // 2)
        for key, own in zip(keys, sets.values(), strict=True)
    )
    return b"".join(lines) % tuple(rows)


def _spelled(scores: list[bytes]) -> list[bytes]:
    """Spell the scores as an export does. Redis spells a whole score of up to 15 digits as we do."""
    if b"".join(scores).isdigit() and max(map(len, scores)) <= _MAX_PLAIN_DIGITS:
        return scores
    return [b"%r" % score for score in map(plain_score, map(float, scores))]


def _escaped(names: list[bytes]) -> list[bytes]:
    """Spell each name as it stands between its quotes."""
    if not b"".join(names).translate(None, _PLAIN_ASCII):
        return names
    return [_string(name.decode())[1:-1].encode() for name in names]


def export_footer(count: int, fields: Mapping[str, object] = {}, *, partial: bool = False) -> bytes:
    """Make the line that proves that an export ran to its end. `count` is the number of its events' lines.

    An export is `partial` if some keys could not be read. The footer says so, since an instance can fail
    after the header is written.
    """
    flags = {_PARTIAL: True} if partial else {}
    return json.dumps({_FOOTER: count, **fields, **flags}).encode() + b"\n"


def _string(text: str) -> str:
    # JSON itself lets DEL, C1 and bidi controls through, so text with any of them goes out as ASCII.
    return encode_basestring(text) if text.isprintable() else encode_basestring_ascii(text)


def is_mark(names: Collection[str]) -> bool:
    """Say whether an object with these names is a header or a footer."""
    return _HEADER in names or _FOOTER in names


class ExportCheck:
    """Follows a file's objects, to see that every export that begins in it is whole."""

    def __init__(self, options: ReadOptions, report: ReadReport) -> None:
        #: The header of the export that is being read.
        self.header: Mapping[str, object] | None = None
        #: The reader counts here each object that is no header or footer.
        self.events = 0
        self._options, self._report = options, report
        self._header_line = 0

    def take_mark(self, line: int, mark: Mapping[str, object]) -> None:
        if mark.get(_PARTIAL) and not self._options.as_is:
            raise FileError(
                "this export is partial: it was made with --allow-degraded while some keys had no read "
                "quorum, so it may lack events and deletes. Pass --as-is to import what it has"
            )
        if _HEADER in mark:
            self.finish()
            self._check_header(mark[_HEADER])
            self.header, self._header_line, self.events = mark, line, 0
            self._report.first_export = self._report.first_export or mark
            return
        if self.header is not None and mark[_FOOTER] != self.events:
            raise FileError(
                f"the footer counts {quoted(str(mark[_FOOTER]))} events but the export holds "
                f"{self.events}, so lines were lost or added: {self._advice()}"
            )
        self.header = None

    def finish(self) -> None:
        if self.header is not None:
            raise FileError(
                f"the export is cut short, with no footer after {plural(self.events, 'event')}: "
                f"{self._advice()}"
            )

    def _check_header(self, version: object) -> None:
        if type(version) is not int:
            raise FileError(
                f"export version {quoted(str(version))} must be a JSON integer, "
                "so another program has rewritten this file: import the original"
            )
        if not 1 <= version <= VERSION:
            raise FileError(
                f"export version {quoted(str(version))} is unknown, as this roshi reads up to version "
                f"{VERSION}: import it with the release that wrote it, or a later one"
            )
        if self._options.key_prefix or self._options.columns() != ReadOptions().columns():
            raise FileError(
                "an export is restored as it was, so it takes no --key, --key-prefix or other columns: "
                "to import it as an ordinary file, drop this line"
            )

    def _advice(self) -> str:
        return f"to import it anyway, drop its first line (line {self._header_line})"
