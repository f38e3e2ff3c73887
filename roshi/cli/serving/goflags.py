"""Command-line flags as Go's `flag` package reads them."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from roshi.errors import ConfigError
from roshi.support.text import GO_BOOLEANS, quoted

_UNITS_S = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_DURATION_PART = rf"(\d+\.?\d*|\.\d+)({'|'.join(_UNITS_S)})"


class Flag(NamedTuple):
    """A flag of the original. `option` is our flag for its value, if the value goes over as it is."""

    name: str
    parse: Callable[[str], Any]
    default: str
    help: str
    option: str | None = None


def duration(text: str) -> float:
    """Parse a time such as `50ms` or `1m30s` into seconds."""
    if not re.fullmatch(rf"\+?(0|({_DURATION_PART})+)", text):
        raise ValueError(text)
    return sum(float(number) * _UNITS_S[unit] for number, unit in re.findall(_DURATION_PART, text))


def integer(text: str) -> int:
    """Parse an integer as Go does: `0x10` is hexadecimal and `010` is octal."""
    return int(text, 8 if re.fullmatch(r"[+-]?0\d+", text) else 0)


def boolean(text: str) -> bool:
    if (value := GO_BOOLEANS.get(text)) is None:
        raise ValueError(text)
    return value


_KINDS = {duration: "duration", integer: "int", float: "float", str: "string", boolean: "bool"}


def parse(arguments: list[str], flags: list[Flag]) -> dict[str, Any] | None:
    """Return every flag's value, or None if help was asked for."""
    known = {flag.name: flag for flag in flags}
    values = {flag.name: flag.parse(flag.default) for flag in flags}
    remaining = iter(arguments[:-1] if arguments[-1:] == ["--"] else arguments)
    for position, argument in enumerate(remaining, 1):
        if not (match := re.fullmatch(r"--?([^-=][^=]*)(?:=(.*))?", argument, re.DOTALL)):
            # Go would ignore it and every flag after it. It may be half of a farm string, so it is not shown.
            raise ConfigError(
                f"argument {position} is not a flag: write -name=value, and quote the farm string"
            )
        name, text = match.groups()
        if name in ("h", "help"):
            return None
        if (flag := known.get(name)) is None:
            raise ConfigError(f"flag provided but not defined: -{name}")
        if text is None:
            text = "true" if flag.parse is boolean else next(remaining, None)
        if text is None:
            raise ConfigError(f"flag needs an argument: -{name}")
        try:
            values[name] = flag.parse(text)
        except ValueError:
            raise ConfigError(
                f"invalid value {quoted(text)} for flag -{name}: not a {_KINDS[flag.parse]}"
            ) from None
    return values


def usage(program: str, flags: list[Flag]) -> str:
    lines = [f"Usage of {program}:"]
    for flag in sorted(flags, key=lambda flag: flag.name):
        default = f" (default {flag.default})" if flag.default else ""
        lines += [f"  -{flag.name} {_KINDS[flag.parse]}", f"    \t{flag.help}{default}"]
    return "\n".join(lines)
