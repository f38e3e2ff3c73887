"""Dates as scores: time since 1970 in the chosen unit."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

from roshi.errors import InputError
from roshi.events import UNITS_PER_SECOND
from roshi.files.convention import Convention
from roshi.files.options import ReadOptions
from roshi.text import quoted

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)
_MICROSECOND = timedelta(microseconds=1)

# Spelled out because strptime and calendar follow the machine's locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, None)}

_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?[0-5]\d)?)?)?"
)
_FORMS = [
    re.compile(day + _CLOCK, re.ASCII)
    for day in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=t)",
        r"(?P<first>\d\d?)[-/.](?P<next>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
        r"(?:[a-z]+,? )?(?P<day>\d\d?)[- ](?P<month>[a-z]+)\.?[- ](?P<year>\d{4}|\d\d)",
        r"(?:[a-z]+,? )?(?P<month>[a-z]+)\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ][0-2]\d:\d\d:\d\d(?:\.\d{1,6})?(?:Z|[-+]\d\d(?::[0-5]\d)?)?", re.ASCII)


class Dates:
    """Reads the dates of one file."""

    def __init__(self, options: ReadOptions, order: Convention) -> None:
        self._order = order
        self._zone = options.zone()
        self._per_second = UNITS_PER_SECOND[options.unit]

    def parse_iso(self, text: str) -> int | float | None:
        """As `parse` and several times faster, but only for the form that programs write."""
        if not _ISO.fullmatch(text) or text[11:13] > "23":
            return None
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            return None
        return self._in_unit((self._in_zone(moment, text) - _EPOCH) // _MICROSECOND, 10**6)

    def parse(self, text: str) -> int | float | None:
        """None if this does not look like a date."""
        tidy = " ".join(text.lower().split())
        match = next(filter(None, (form.fullmatch(tidy) for form in _FORMS)), None)
        if match is None:
            return None
        parts = match.groupdict("")
        if len(parts["year"]) == 2:
            raise InputError(f"score {quoted(text)} has a two-digit year: write the year in full")
        days = _days(parts)
        clock = _clock(parts)
        if not days or clock is None:
            raise InputError(f"score {quoted(text)} is not a date and time that exists")
        moment = self._in_zone(datetime.combine(self._order.choose(text, days), clock), text)
        scale: int = 10 ** len(parts["fraction"])
        return self._in_unit((moment - _EPOCH) // _SECOND * scale + int(parts["fraction"] or 0), scale)

    def _in_unit(self, ticks: int, scale: int) -> int | float:
        # Integers up to the one division, so that no digit is lost on the way to a finer unit.
        ticks *= self._per_second
        return ticks / scale if ticks % scale else ticks // scale

    def _in_zone(self, moment: datetime, text: str) -> datetime:
        if moment.tzinfo is not None:
            return moment
        moment = datetime.combine(moment, moment.time(), self._zone)
        if self._zone is not UTC and moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(
                f"score {quoted(text)} is skipped or repeated by a clock change in --timezone {self._zone}: "
                "write it with its offset, such as +01:00"
            )
        return moment


def _days(parts: dict[str, str]) -> dict[str, date]:
    """The day that is meant under each date order, where it exists."""
    if "first" in parts:
        readings = {"dmy": (parts["next"], parts["first"]), "mdy": (parts["first"], parts["next"])}
    else:
        readings = dict.fromkeys(("dmy", "mdy"), (parts["month"], parts["day"]))
    days = {}
    for order, (month, day) in readings.items():
        with suppress(ValueError):
            days[order] = date(int(parts["year"]), _MONTHS.get(month) or int(month), int(day))
    return days


def _clock(parts: dict[str, str]) -> time | None:
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    offset = parts["zone"] and (parts["zone"].lstrip("zutcgm") or "Z")
    try:
        return time.fromisoformat(f"{hour:02}:{parts['minute'] or '00'}:{parts['second'] or '00'}{offset}")
    except ValueError:
        return None
