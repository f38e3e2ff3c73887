"""What a score is: a number or a date. All the scores of a file are written alike, and are in one unit."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from typing import TypeVar

from roshi.errors import InputError
from roshi.events import UNITS_PER_SECOND, plain_score, to_score
from roshi.files.dates import in_zone, parse_date, parse_iso
from roshi.files.options import ReadOptions
from roshi.files.report import FileError
from roshi.support.text import quoted

T = TypeVar("T")

#: There is room for the largest float64, written out in full.
MAX_SCORE_CHARS = 400
#: A float64 holds every integer of so many digits.
_EXACT_DIGITS = 15

_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
#: How spreadsheets save a number that is too wide for its cell. Only the first six digits survive.
_SHORTENED = re.compile(r"-?\d[.,]\d{1,5}E\+(?:09|1\d)")
#: A time with a fraction, which no grouping could explain. It is common, and quicker to read by itself.
_FRACTIONAL_TIME = re.compile(r"\d{4,15}\.\d+", re.ASCII)

#: A number is taken for a time if it lies between the years 2001 and 2100 in one of the units.
_FIRST_TIME_S, _LAST_TIME_S = 1_000_000_000, 4_102_444_800
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds"}
#: What the dates from 2000 to 2099 look like, where they have been turned into numbers.
_DATES_AS_NUMBERS = {
    "a spreadsheet's count of days": (36_526, 73_051),
    "a date without dashes": (2000_01_01, 2099_12_32),
    "a date and time without dashes": (2000_01_01_000000, 2099_12_31_240000),
}
#: A score's scale is the name of one of these ranges, or _DATE, or _OTHER.
_SCALES = {
    **{unit: (_FIRST_TIME_S * per_s, _LAST_TIME_S * per_s) for unit, per_s in UNITS_PER_SECOND.items()},
    **_DATES_AS_NUMBERS,
}
_DATE, _OTHER = "a date", "another number"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    # Inner groups of two digits are the Indian style.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{grouping} '\u2019\xa0\u2009\u202f])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{decimal}]?\d)(?P<whole>\d*|{grouped})"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?",
        re.ASCII,
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _number_readings(text: str) -> dict[str, int | float]:
    """Read a number under each decimal mark that fits. Whole ones stay ints, and so exact."""
    readings: dict[str, int | float] = {}
    for decimal, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(text.replace("\u2212", "-")):
            sign, whole, mark, fraction, exponent = match.groups("")
            whole = sign + (whole.replace(mark, "") or "0")
            is_whole = not exponent and not fraction.strip("0")
            readings[decimal] = int(whole) if is_whole else float(f"{whole}.{fraction}{exponent}")
    return readings


def is_like_a_score(text: str) -> bool:
    return len(text) <= MAX_SCORE_CHARS and bool(_number_readings(text) or parse_date(text))


#: Reads the whole file with other `Scores` until they meet a condition, and gives those.
LookAhead = Callable[[Callable[["Scores"], bool]], "Scores"]


class Scores:
    """Reads the scores of one file.

    The decimal mark and the date order are settled by a flag, or by a score that has only one reading.
    For a score in doubt, `look_ahead` searches the later rows. A pipe has none. With `guessing`, as in
    that search, any reading will do.
    """

    def __init__(
        self, options: ReadOptions, look_ahead: LookAhead | None = None, *, guessing: bool = False
    ) -> None:
        #: The decimal mark of the file's format, if it has a standard one. It settles a score like 1.234.
        self.usual_decimal: str | None = None
        self._options, self._look_ahead, self._guessing = options, look_ahead, guessing
        self._zone, self._per_second = options.zone(), UNITS_PER_SECOND[options.unit]
        #: The choice for each flag that is settled, and the score that implied it, if one did.
        self._choices: dict[str, tuple[str, str | None]] = {}
        for flag, choice in (("--decimal", options.decimal), ("--date-order", options.date_order)):
            if choice is not None:
                self._choices[flag] = choice, None
        #: The first line and score on each scale.
        self._scales: dict[str, tuple[int, float]] = {}
        #: The range of the latest number's scale, in which the next one most likely lies too.
        self._low = self._high = 0

    def read(self, line: int, value: object) -> float:
        is_date = False
        if type(value) is not str:
            score = to_score(value)
        elif value.isdigit() and value.isascii() and len(value) <= _EXACT_DIGITS:
            score = float(value)
        else:
            number, is_date = self._parse(value.strip())
            score = to_score(number)
        if self._options.as_is:
            return score
        if is_date:
            self._note_scale(_DATE, line, score)
        elif not self._low <= score < self._high:
            scale = next((name for name, (low, high) in _SCALES.items() if low <= score < high), _OTHER)
            self._low, self._high = _SCALES.get(scale, (0, 0))
            self._note_scale(scale, line, score)
        return score

    def _parse(self, text: str) -> tuple[int | float, bool]:
        """Give the number that the text stands for, and say whether it is a date."""
        if len(text) > MAX_SCORE_CHARS:
            raise InputError(f"score {quoted(text)} is longer than the limit of {MAX_SCORE_CHARS} characters")
        if text.isascii() and text.isdigit():
            return int(text), False
        if moment := parse_iso(text):
            return self._in_unit(in_zone(moment, None, self._zone, text)), True
        if _FRACTIONAL_TIME.fullmatch(text):
            return self._choose("--decimal", text, {".": float(text)}), False
        if not text:
            raise InputError("score is empty")
        if _SHORTENED.fullmatch(text):
            raise InputError(
                f"score {quoted(text)} looks rounded by a spreadsheet: "
                "format the column to show every digit, and save it again"
            )
        if readings := _number_readings(text):
            usual = None if "," in text else self.usual_decimal
            return self._choose("--decimal", text, readings, usual), False
        return self._in_unit(self._date(text)), True

    def _date(self, text: str) -> datetime:
        date = parse_date(text)
        if date is None:
            raise InputError(
                f"score {quoted(text)} is neither a number nor a date that exists, like "
                "2025-03-04T12:00:00Z: correct it, or name another column with --score-column"
            )
        if not date.moments:
            raise InputError(f"score {quoted(text)} names a weekday on which that date does not fall")
        if date.has_short_year and self._options.date_order is None:
            raise FileError(
                f"score {quoted(text)} has a two-digit year, which may be its first or its last part: "
                "if it is the last, pass --date-order dmy or --date-order mdy"
            )
        return in_zone(self._choose("--date-order", text, date.moments), date.zone_name, self._zone, text)

    def _in_unit(self, moment: datetime) -> int | float:
        # These are integers up to the one division, so that no digit is lost on the way to a finer unit.
        millionths = (moment - _EPOCH) // _MICROSECOND * self._per_second
        return millionths / 10**6 if millionths % 10**6 else millionths // 10**6

    def _choose(self, flag: str, text: str, readings: Mapping[str, T], usual: str | None = None) -> T:
        """Pick the reading that fits the file's choice for a flag. `usual` is the format's own standard."""
        if flag not in self._choices:
            first, *others = readings
            if others and readings[first] == readings[others[0]]:
                return readings[first]
            if not others:
                self._choices[flag] = first, text
            elif usual is not None:
                self._choices[flag] = usual, text
            elif self._guessing:
                return readings[first]
            else:
                self._choices[flag] = self._choice_of_a_later_row(flag, text, readings)
        choice, implied_by = self._choices[flag]
        if choice not in readings:
            reason = f", which the score {quoted(implied_by)} implied" if implied_by else ""
            raise FileError(f"score {quoted(text)} does not fit {flag} {quoted(choice)}{reason}")
        return readings[choice]

    def _choice_of_a_later_row(
        self, flag: str, text: str, readings: Mapping[str, T]
    ) -> tuple[str, str | None]:
        if self._look_ahead:
            later = self._look_ahead(lambda scores: flag in scores._choices)
            if flag in later._choices:
                return later._choices[flag]
        flags = " or ".join(f"{flag} {quoted(choice)}" for choice in readings)
        raise FileError(f"score {quoted(text)} can be read in two ways: pass {flags}")

    def _note_scale(self, scale: str, line: int, score: float) -> None:
        if scale in self._scales:
            return
        self._scales[scale] = line, score
        if self._guessing:
            return
        if scale in _DATES_AS_NUMBERS and len(self._scales) == 1 and not self._has_other_scales():
            raise FileError(
                f"score {plain_score(score)} looks like {scale}: if it is a date, write it like 2025-03-04, "
                "or pass --as-is to store the number"
            )
        for other in self._scales:
            if clash := self._clash(scale, other) or self._clash(other, scale):
                raise FileError(f"{clash}, or pass --as-is to store both as they are")

    def _has_other_scales(self) -> bool:
        if self._look_ahead is None:
            return False
        return len(self._look_ahead(lambda scores: len(scores._scales) > 1)._scales) > 1

    def _clash(self, first: str, second: str) -> str | None:
        """Say why scores on these two scales do not belong in one file, if they do not."""
        (first_line, first_score), (line, score) = self._scales[first], self._scales[second]
        number, unit = f"the score {plain_score(score)} on line {line}", self._options.unit
        if first == _DATE and second not in (_DATE, unit):
            dates = f"the date on line {first_line} becomes {_UNIT_NAMES[unit]} since 1970"
            if second in _UNIT_NAMES:
                return f"{dates}, but {number} looks like {_UNIT_NAMES[second]}: pass --unit {second}"
            return f"{dates}, but {number} does not look like such a time: correct it"
        if first != second and first in _UNIT_NAMES and second in _UNIT_NAMES:
            return (
                f"{number} looks like {_UNIT_NAMES[second]}, but {plain_score(first_score)} on line "
                f"{first_line} like {_UNIT_NAMES[first]}: convert one of them, as --unit scales only dates"
            )
        return None
