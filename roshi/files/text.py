"""The text of a file or a pipe. `io` decodes the unpacked bytes, and splits them into lines."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import BinaryIO

from roshi.errors import InputError
from roshi.files.report import FileError, ReadReport, at_line
from roshi.files.unpacking import Packed

#: The limit on a line, a table's row or an item of an array. A 64 KiB member and a 4 KiB key take a tenth
#: of it with every byte escaped.
MAX_RECORD_CHARS = 4 * 1024 * 1024
#: The limit on a line that starts as an export's do. It fits the longest key and member that Redis takes.
MAX_EXPORT_LINE_CHARS = 6 * 2**30
MAX_PIECE_CHARS = 64 * 1024

#: Ctrl-Z ends files from DOS tools, and byte-order marks turn up wherever files were joined.
BLANKS = " \t\r\n\x1a\ufeff"

ITEMS_ADVICE = "if the events are in an array inside an object, name its field with --items"
_ENCODING_ADVICE = (
    "name the file's encoding with --encoding, such as utf-16, utf-16-le, or cp1252 for Western European "
    "Windows. A workbook must first be saved as CSV, and a zip archive unpacked"
)


class Text:
    """The text of a stream, to be read once, either by `lines` or by `pieces`."""

    def __init__(self, stream: BinaryIO, encoding: str | None, report: ReadReport) -> None:
        self._encoding, self._is_pipe = encoding or "utf-8", not stream.seekable()
        #: The number of the line that is being read.
        self._line = 1
        #: The text that was read to find `start`.
        self._first_text = ""
        #: The first two characters that are not blank, which tell the format.
        self.start = ""
        with self._naming_faults():
            self._packed = Packed(stream, report)
            self._file = io.TextIOWrapper(self._packed.unpacked(), self._encoding, newline="")
            while (
                len(self.start) < 2
                and len(self._first_text) < MAX_PIECE_CHARS
                and (char := self._file.read(1))
            ):
                self._first_text += char
                self.start += char.strip(BLANKS)
        self._check_start()

    def lines(self) -> Iterator[tuple[int, str]]:
        """Give each line with its number, and with its ending: LF, CRLF or CR."""
        read_line = partial(self._file.readline, MAX_RECORD_CHARS + 1)
        with self._naming_faults():
            first_lines = io.StringIO(self._first_text + read_line(), newline="")
            for line in chain(first_lines, iter(read_line, "")):
                yield self._line, line if len(line) <= MAX_RECORD_CHARS else self._whole_export_line(line)
                self._line += 1
            self._check_end()

    def pieces(self) -> Iterator[tuple[int, str]]:
        """Give the text in pieces, each with its line. A piece ends where a line or a JSON object may end.

        A pipe's characters are read singly, since a longer read would hold back an object while it is silent.
        """
        read = partial(self._file.read, 1) if self._is_pipe else partial(self._file.readline, MAX_PIECE_CHARS)
        piece = ""
        with self._naming_faults():
            for part in chain(self._first_text, iter(read, "")):
                piece += part
                if part[-1] in "}\n" or len(piece) >= MAX_PIECE_CHARS:
                    yield self._line, piece
                    self._line += piece.count("\n")
                    piece = ""
            self._check_end()
        yield self._line, piece

    def _whole_export_line(self, start: str) -> str:
        if not start.startswith('{"op": "'):
            advice = f"; {ITEMS_ADVICE}" if start.lstrip(BLANKS).startswith("{") else ""
            raise InputError(f"the line is longer than the limit of {MAX_RECORD_CHARS} characters{advice}")
        return start if start.endswith("\n") else start + self._file.readline(MAX_EXPORT_LINE_CHARS)

    def _check_start(self) -> None:
        if not self._first_text:  # as a failed export leaves it, compressed or not
            raise FileError("the input is empty")
        if "\0" in self._first_text:  # UTF-16 without a byte-order mark can be valid UTF-8
            raise FileError(f"the text is not {self._encoding}: {_ENCODING_ADVICE}")
        if self.start == codecs.BOM_UTF8[:2].decode("latin-1"):
            raise FileError("the file starts with the byte-order mark of UTF-8: leave out --encoding")

    def _check_end(self) -> None:
        if self._packed.is_midway:
            raise InputError("the file is damaged: its compressed data ends before the file does")

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise at_line(self._line, error) from None
        except UnicodeDecodeError as error:
            line = self._line + error.object.count(b"\n", 0, error.start)
            culprit = "".join(f"\\x{byte:02x}" for byte in error.object[error.start : error.end])
            raise at_line(line, f"'{culprit}' is not valid {self._encoding}: {_ENCODING_ADVICE}") from None
        except UnicodeError:
            raise at_line(self._line, f"the text is not {self._encoding}: {_ENCODING_ADVICE}") from None
        except Exception as error:  # each decompressor has error types of its own
            raise at_line(self._line, f"the file is damaged or cut short ({error})") from None
