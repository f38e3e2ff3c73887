"""Commands in Redis's protocol, RESP."""

from collections.abc import Callable
from typing import cast

import hiredis

pack = cast(Callable[[tuple[bytes | str | int, ...]], bytes], hiredis.pack_command)


def pack_part(arguments: tuple[bytes | str | int, ...]) -> bytes:
    """Pack some arguments of a command, so that a part which recurs is packed only once."""
    return pack(arguments).partition(b"\n")[2] if arguments else b""


def pack_argument(argument: bytes) -> bytes:
    return b"$%d\r\n%b\r\n" % (len(argument), argument)


def pack_start(arguments: tuple[bytes | str | int, ...], more: int) -> bytes:
    """Pack the start of a command, which parts with so many `more` arguments will complete."""
    return b"*%d\r\n%b" % (len(arguments) + more, pack_part(arguments))
