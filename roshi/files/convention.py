"""A choice that holds for a whole file, such as its decimal mark or the order of day and month."""

from collections.abc import Mapping
from typing import TypeVar

from roshi.errors import InputError
from roshi.text import quoted

T = TypeVar("T")


class Convention:
    """Settled by a flag, or by the first value that can be read in only one way. Never by a guess."""

    def __init__(self, flag: str, choice: str | None) -> None:
        self._flag = flag
        self._choice = choice
        self._evidence: str | None = None

    def choose(self, text: str, readings: Mapping[str, T], usual: str | None = None) -> T:
        """Pick among the valid readings of a score, by choice. `usual` is the format's own standard."""
        if self._choice is None:
            if len(set(readings.values())) == 1 < len(readings):
                return next(iter(readings.values()))
            if len(readings) > 1 and usual is None:
                flags = " or ".join(f"{self._flag} {quoted(choice)}" for choice in readings)
                raise InputError(f"score {quoted(text)} can be read in two ways: pass {flags}")
            self._choice = usual if usual and usual in readings else next(iter(readings))
            self._evidence = text
        if self._choice in readings:
            return readings[self._choice]
        cause = f"score {quoted(text)} does not fit {self._flag} {quoted(self._choice)}"
        if self._evidence is not None:
            cause += f", which the earlier score {quoted(self._evidence)} implied"
        raise InputError(cause)
