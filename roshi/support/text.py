"""Users' text: how it is read, and how it is kept inert in logs, terminals and pictures."""

import re

from roshi.errors import ConfigError

MAX_QUOTED_CHARS = 80
DURATION_UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}
SIZE_UNITS = {"GiB": 2**30, "MiB": 2**20, "KiB": 2**10, "": 1}
_DURATION_PART = rf"(\d{{1,12}}(?:\.\d+)?)([{''.join(DURATION_UNITS)}])"
#: The spellings that the original Roshi takes, in queries and in flags.
GO_BOOLEANS = {
    **dict.fromkeys(("1", "t", "T", "true", "TRUE", "True"), True),
    **dict.fromkeys(("0", "f", "F", "false", "FALSE", "False"), False),
}


def printable(value: bytes | str) -> str:
    """Spell out, as escapes, all that is not UTF-8 or that a terminal would act on."""
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(value: bytes | str) -> str:
    """Give a short, printable form of a value, for a message."""
    ellipsis = "..." if len(value) > MAX_QUOTED_CHARS else ""
    return f"'{printable(value[:MAX_QUOTED_CHARS])}{ellipsis}'"


def plural(count: float, noun: str, nouns: str | None = None) -> str:
    """Spell a count and its noun, as in "20,000 keys". Give `nouns` where an added "s" is wrong."""
    if count != 1:
        noun = nouns or noun + "s"
    return f"{count:,} {noun}"


def duration(seconds: float) -> str:
    """Spell a duration in the largest unit that makes it whole, as in "30d" and "90m"."""
    unit = next((unit for unit, size in DURATION_UNITS.items() if seconds and seconds % size == 0), "s")
    return f"{seconds / DURATION_UNITS[unit]:.15g}{unit}"


def parse_duration(text: str, flag: str) -> float:
    """Read a duration such as "1h30m", and give it in seconds."""
    if not re.fullmatch(f"({_DURATION_PART})+", text, re.ASCII):
        raise ConfigError(
            f"{flag} must be a time with its unit, such as 30d, 12h, 5m or 90s, not {quoted(text)}"
        )
    return sum(float(number) * DURATION_UNITS[unit] for number, unit in re.findall(_DURATION_PART, text))


def rough_duration(seconds: float) -> str:
    """Spell a duration rounded down, as in "59m" and "12s"."""
    unit = next((unit for unit, size in DURATION_UNITS.items() if seconds >= 2 * size), "s")
    return duration(seconds // DURATION_UNITS[unit] * DURATION_UNITS[unit])


def size(count: int) -> str:
    """Spell a number of bytes in the largest unit that makes it whole, as in "32MiB"."""
    if count == 0:
        return "0"
    unit = next(unit for unit, each in SIZE_UNITS.items() if count % each == 0)
    return f"{count // SIZE_UNITS[unit]}{unit}"


def parse_size(text: str, flag: str) -> int:
    if not (found := re.fullmatch(rf"(\d{{1,15}}) ?({'|'.join(SIZE_UNITS)})", text, re.ASCII)):
        raise ConfigError(f"{flag} must be a whole number of bytes, KiB, MiB or GiB, not {quoted(text)}")
    return int(found[1]) * SIZE_UNITS[found[2]]
