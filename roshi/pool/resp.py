"""Commands in Redis's protocol, RESP."""

from collections.abc import Callable
from typing import cast

import hiredis

pack = cast(Callable[[tuple[bytes | str | int, ...]], bytes], hiredis.pack_command)


def pack_part(arguments: tuple[bytes | str | int, ...]) -> bytes:
    """Some arguments of a command. Packing costs 0.2 µs for each, so a part that recurs is packed once."""
    return pack(arguments).partition(b"\n")[2] if arguments else b""


def join_parts(arguments: int, parts: list[bytes]) -> bytes:
    """The command that these parts make, with so many arguments in all."""
    return b"".join([b"*%d\r\n" % arguments, *parts])
