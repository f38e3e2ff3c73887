"""A JSON array, read an item at a time, so that its size does not matter even on a single line."""

import json
import re
from collections.abc import Iterator

from roshi.errors import InputError
from roshi.files.json_lines import json_fault
from roshi.files.lines import BLANKS, MAX_RECORD_CHARS, at_line
from roshi.text import quoted

_NOT_BLANK = re.compile(f"[^{BLANKS}]")


def array_values(pieces: Iterator[str]) -> Iterator[Iterator[tuple[int, object]]]:
    """For about each piece, the items that it completes, with their lines."""
    scanner = _Scanner(pieces)
    items = _items(scanner)

    def until_next_piece(first: tuple[int, object]) -> Iterator[tuple[int, object]]:
        yield first
        piece = scanner.pieces_taken
        while scanner.pieces_taken == piece and (item := next(items, None)):
            yield item

    return map(until_next_piece, items)


def _items(scanner: "_Scanner") -> Iterator[tuple[int, object]]:
    # Pages of an API's answers are often saved one after another.
    while scanner.peek():
        scanner.take("[")
        more = scanner.peek() != "]"
        if not more:
            scanner.take("]")
        while more:
            yield scanner.value()
            more = scanner.take(",]") == ","


class _Scanner:
    """A window on the text that slides forward, and knows its line."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self.pieces_taken = 0
        self._pieces = pieces
        self._decode = json.JSONDecoder().raw_decode
        self._text = ""
        self._at = 0
        self._line = 1

    def peek(self) -> str:
        """Skip blanks, and show the next character. Empty at the end."""
        while not (match := _NOT_BLANK.search(self._text, self._at)):
            self._advance(len(self._text))
            if not self._extend():
                return ""
        self._advance(match.start())
        return match[0]

    def take(self, expected: str) -> str:
        char = self.peek()
        if not char:
            raise at_line(self._line, "the JSON array is cut short: it has no closing ']'")
        if char not in expected:
            wanted = " or ".join(map(quoted, expected))
            raise at_line(self._line, f"a JSON array needs {wanted} here, not {quoted(char)}")
        self._at += 1
        return char

    def value(self) -> tuple[int, object]:
        self.peek()
        line = self._line
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except (ValueError, RecursionError) as error:
                # An item that the window cuts in two fails like a malformed one: only more text can tell.
                cause = f"the item is not JSON ({json_fault(error)})"
                if len(self._text) - self._at > MAX_RECORD_CHARS:
                    cause += f", or is longer than the limit of {MAX_RECORD_CHARS} characters"
                elif self._extend():
                    continue
                raise at_line(line, cause) from None
            self._advance(end)
            return line, value

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _extend(self) -> bool:
        try:
            piece = next(self._pieces, None)
        except InputError as error:
            raise at_line(self._line + self._text.count("\n", self._at), error) from None
        if piece is not None:
            self.pieces_taken += 1
            self._text, self._at = self._text[self._at :] + piece, 0
        return piece is not None
