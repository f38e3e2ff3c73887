"""Dates as they are written in files. `datetime` reads the ISO form, and dateutil every other.

dateutil guesses where it can: it fills in missing parts, swaps day and month, picks a century by today's
date and passes over weekdays. So the parts that could be read in two ways are settled before it sees a
date. It is also slow, so it gets each date without its time of day, and its answers are cached.
"""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

from dateutil.parser import parse

from roshi.errors import InputError
from roshi.files.report import FileError
from roshi.support.text import quoted

MAX_CACHED_DAYS = 2**14
#: A two-digit year is one of the hundred from this one on, as in POSIX.
FIRST_SHORT_YEAR = 1969

#: Hours east of UTC. Names that several countries use, such as CST, IST and BST, need --timezone.
_ZONES = {"CET": 1, "CEST": 2, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
_UTC_NAMES = ("Z", "UT", "UTC", "GMT")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):\d\d:\d\d(?:\.\d{1,6})?(?:Z|[-+]\d\d(?::[0-5]\d)?)?")
_CLOCK = re.compile(r"(?<=[ T])(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([AP])M\b)?(?![\d.:])")
_WEEKDAY = re.compile(rf"({'|'.join(_WEEKDAYS)})[A-Z]*\.?,? ")
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?|[A-Z]+)\2 ?(\d{4}|\d\d)(?![\d:])")
#: dateutil reads GMT+1 as an hour west, and takes no name after an offset.
_NAMED_OFFSET = re.compile(r"(?:GMT|UTC)(?=[-+])|(?<=\d) \([^()]*\)$|(?<=[-+]\d{4}) [A-Z]+$")


class Date(NamedTuple):
    """What a date's text says. `moments` has its meaning under each date order in which it exists."""

    moments: dict[str, datetime]
    zone_name: str | None = None
    has_short_year: bool = False


def parse_iso(text: str) -> datetime | None:
    """Read the form that programs write, or give None."""
    try:
        return datetime.fromisoformat(text) if _ISO.fullmatch(text) else None
    except ValueError:
        return None


def parse_date(text: str) -> Date | None:
    """Read a date in any spelling. Give None if the text is no whole date, or one that does not exist."""
    tidy = " ".join(text.upper().replace(".M.", "M").split())
    clocks = list(_CLOCK.finditer(tidy))
    if len(clocks) != 1:
        return _parse_day(tidy) if ":" not in tidy else None
    (clock,) = clocks
    date = _parse_day(f"{tidy[: clock.start()]}00:00{tidy[clock.end() :]}")
    hour, minute, second, fraction, half = clock.groups("0")
    hours = int(hour)
    if half != "0":
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + (12 if half == "P" else 0)
    if date is None or hours > 23 or int(minute) > 59 or int(second) > 59:
        return None
    microsecond = int(fraction[:6].ljust(6, "0"))
    since_midnight = timedelta(0, hours * 3600 + int(minute) * 60 + int(second), microsecond)
    moments = {order: midnight + since_midnight for order, midnight in date.moments.items()}
    return Date(moments, date.zone_name, date.has_short_year)


@lru_cache(MAX_CACHED_DAYS)
def _parse_day(text: str) -> Date | None:
    text = _NAMED_OFFSET.sub("", text)
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    spellings, has_short_year = {"dmy": text, "mdy": text}, False
    if found := _YEAR_LAST.match(text):
        first, _, second, year = found.groups()
        has_short_year = len(year) == 2
        if has_short_year:
            year = FIRST_SHORT_YEAR + (int(year) - FIRST_SHORT_YEAR) % 100
        rest = text[found.end() :]
        spellings["dmy"] = spellings["mdy"] = f"{year}-{second}-{first}{rest}"
        if second.isdigit():
            spellings["mdy"] = f"{year}-{first}-{second}{rest}"
    moments, zone_name = {}, None
    for order, spelling in spellings.items():
        try:
            moments[order], zone_name = _parse_strictly(spelling)
        except (ValueError, ArithmeticError):
            continue
    if not moments:
        return None
    if weekday:  # no reading is left if it names the wrong day
        moments = {order: day for order, day in moments.items() if _WEEKDAYS[day.weekday()] == weekday[1]}
    return Date(moments, zone_name, has_short_year)


def _parse_strictly(text: str) -> tuple[datetime, str | None]:
    """Give the moment, and the name of its zone if that has no offset. Raise ValueError for any guess."""
    zone_name = None

    def find_zone(name: str | None, offset_s: int | None) -> tzinfo | None:
        nonlocal zone_name
        if name in _UTC_NAMES:
            return UTC
        if name and offset_s is not None:
            raise ValueError("a zone has both a name and an offset")
        zone_name = name
        return None if offset_s is None else timezone(timedelta(seconds=offset_s))

    # What the text leaves open comes out differently under other defaults.
    year_first = text[:4].isdigit()
    moment = parse(text, default=datetime(2000, 1, 1), tzinfos=find_zone)
    other = parse(text, default=datetime(2004, 3, 3), tzinfos=find_zone, dayfirst=not year_first)
    if moment != other or f"{moment.year:04}" not in text:
        raise ValueError("the date is not whole")
    return moment, zone_name


def in_zone(moment: datetime, zone_name: str | None, zone: tzinfo, text: str) -> datetime:
    """Give a moment its offset, if it has none. `zone` is the one of --timezone."""
    if moment.tzinfo is not None:
        return moment
    earlier, later = moment.replace(tzinfo=zone), moment.replace(tzinfo=zone, fold=1)
    if zone_name is None:
        if earlier.utcoffset() != later.utcoffset():
            raise InputError(
                f"score {quoted(text)} is skipped or repeated by a clock change in --timezone {zone}: "
                "write it with its offset, such as +01:00"
            )
        return earlier
    for local in (earlier, later):
        if local.tzname() == zone_name:
            return local
    if zone_name not in _ZONES:
        raise FileError(
            f"score {quoted(text)} has the zone {quoted(zone_name)}, which is unknown or ambiguous: "
            "pass a --timezone that goes by that name, such as America/Chicago for CST"
        )
    return moment.replace(tzinfo=timezone(timedelta(hours=_ZONES[zone_name])))
