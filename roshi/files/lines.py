"""From pieces of text to numbered lines, and errors that name their line."""

from collections.abc import Iterator
from io import StringIO

from roshi.errors import InputError

#: Bounds a line, a table row or an item of an array. A 64 KiB member and a 4 KiB key take a tenth
#: of it with every byte escaped.
MAX_RECORD_CHARS = 4 * 1024 * 1024

#: Ctrl-Z ends files from DOS tools, and byte-order marks turn up wherever files were joined.
BLANKS = " \t\r\n\x1a\ufeff"

Lines = Iterator[tuple[int, str]]


def at_line(line: int, cause: InputError | str) -> InputError:
    return InputError(f"line {line}: {cause}")


def split_lines(pieces: Iterator[str]) -> Lines:
    """Lines with their endings (LF, CRLF or CR), counted from 1."""
    number, rest = 1, ""
    try:
        for piece in pieces:
            lines = StringIO(rest + piece, newline="").readlines()
            # Only the first line can be longer than a piece.
            if lines and len(lines[0]) > MAX_RECORD_CHARS:
                raise InputError(f"the line is longer than the limit of {MAX_RECORD_CHARS} characters")
            # A final CR waits too: it may be half of a CRLF.
            rest = lines.pop() if lines and not lines[-1].endswith("\n") else ""
            yield from enumerate(lines, number)
            number += len(lines)
    except InputError as error:
        if rest.endswith("\r"):
            yield number, rest
            number += 1
        raise at_line(number, error) from None
    if rest:
        yield number, rest
