"""This module turns the JSON of good answers into results. It does no I/O."""

from binascii import a2b_base64
from collections.abc import Callable
from typing import Any, Generic

from roshi.errors import InputError
from roshi.events import Event, S, new_event
from roshi.groups import Group, Groups
from roshi.results import Counts, Lookup, Page, Records, Scores, Selection
from roshi.support.text import quoted

#: Stands in a lookup's answer for the score of an unavailable key.
_UNAVAILABLE = "unavailable"


class Answers(Generic[S]):
    """A reader of answers, which gives keys and members either as text or as bytes."""

    def __init__(self, text: bool) -> None:
        self._text = text
        self.name: Callable[[str], Any] = _to_text if text else a2b_base64

    def selection(self, answer: Any) -> Selection[S]:
        return Selection(self._records(answer, "records", self._events), *self._flags(answer))

    def counts(self, answer: Any) -> Counts[S]:
        return Counts(self._records(answer, "counts", int), *self._flags(answer), answer.get("total"))

    def page(self, cursors: bool, answer: Any) -> Page[S]:
        each_cursor = [row["cursor"] for row in answer["events"]] if cursors else None
        return Page(
            self._events(answer["events"]),
            answer["older"],
            answer["newer"],
            *self._flags(answer),
            each_cursor,
        )

    def groups(self, answer: Any) -> Groups[S]:
        return Groups(list(map(self._group, answer["groups"])), answer["older"], *self._flags(answer))

    def lookup(self, keys: list[bytes], answer: Any) -> Lookup[S]:
        entries = answer["scores"]
        scores = [None if entry in (None, _UNAVAILABLE) else float(entry) for entry in entries]
        unavailable = [key for key, entry in zip(keys, entries, strict=True) if entry == _UNAVAILABLE]
        return Lookup(Scores(scores, keys, unavailable), *self._flags(answer))

    def _group(self, row: Any) -> Group[S]:
        values = {name: self.name(value) for name, value in row["group"].items()}
        return Group(values, row["count"], row.get("unread"), self._events(row["events"]))

    def _events(self, rows: Any) -> list[Event[Any]]:
        name = self.name
        return [new_event((name(row["key"]), float(row["score"]), name(row["member"]))) for row in rows]

    def _records(self, answer: Any, field: str, read: Callable[[Any], Any]) -> Records[S, Any]:
        if self._text:
            for key in answer[field]:
                _to_text(key)  # so that a key that is not text fails the call, and not a later loop
        found = {a2b_base64(key): read(value) for key, value in answer[field].items()}
        return Records(found, [a2b_base64(key) for key in answer.get("unavailable", ())], text=self._text)

    def _flags(self, answer: Any) -> tuple[bool, list[S]]:
        return bool(answer.get("degraded")), [self.name(key) for key in answer.get("unavailable", ())]


def _to_text(encoded: str) -> str:
    value = a2b_base64(encoded)
    try:
        return value.decode()
    except UnicodeDecodeError:
        raise InputError(f"the value {quoted(value)} is not UTF-8: read it without text=True") from None
