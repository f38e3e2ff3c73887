"""The clients run everywhere. Servers and jobs need fork, Unix signals and uvloop, so they need Unix."""

import sys

from roshi.errors import ConfigError

_WITHOUT_UVLOOP = ("win32", "cygwin")


def require_unix(what: str) -> None:
    if sys.platform in _WITHOUT_UVLOOP:
        raise ConfigError(
            f"{what} runs on Linux and macOS, not on Windows: use WSL or Docker. "
            "The Python clients, and commands that take --url, do work here"
        )
