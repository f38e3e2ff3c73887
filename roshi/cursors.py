"""Cursors as text. Clients store them, so both forms are permanent."""

import base64
import binascii
import re
import struct
from math import isnan

from roshi.errors import InputError
from roshi.events import Cursor

_ORIGINAL = re.compile(r"(\d{1,20})A([\w=-]*)", re.ASCII)
V1_PATTERN = r"1\.([A-Za-z0-9_-]+)"
_V1 = re.compile(V1_PATTERN)
_V1_HEAD = struct.Struct(">dI")  # the score and the member's length; the member and the key follow
_MAX_OTHER_CHARS = 32  # the score, the separators and the padding
_URL_SAFE = str.maketrans("-_", "+/")


def _decode(text: str) -> bytes | None:
    try:
        return binascii.a2b_base64(text.translate(_URL_SAFE), strict_mode=True)
    except binascii.Error:
        return None


def parse_original(text: str, field: str) -> tuple[float, bytes]:
    """The original's form: the score's bits in decimal, `A`, and the member in URL-safe base64."""
    if (match := _ORIGINAL.fullmatch(text)) and int(match[1]) < 2**64:
        (score,), member = struct.unpack(">d", int(match[1]).to_bytes(8)), _decode(match[2])
        if member is not None and not isnan(score):
            return score, member
    raise InputError(
        f"{field} is not a cursor: the bits of a score in decimal, A, and a URL-safe base64 member"
    )


def format_v1(cursor: Cursor) -> str:
    packed = _V1_HEAD.pack(cursor.score, len(cursor.member)) + cursor.member + cursor.key
    return "1." + base64.urlsafe_b64encode(packed).decode().rstrip("=")


def parse_v1(text: object, field: str = "this") -> Cursor:
    match = _V1.fullmatch(text) if isinstance(text, str) else None
    packed = match and _decode(match[1] + "=" * (-len(match[1]) % 4))
    if packed and len(packed) >= _V1_HEAD.size:
        (score, length), rest = _V1_HEAD.unpack_from(packed), packed[_V1_HEAD.size :]
        if length <= len(rest) and not isnan(score):
            return Cursor(score, rest[:length], rest[length:])
    raise InputError(f"{field} is not a cursor: pass the `older` or `newer` of an earlier page")


def max_length(member_bytes: int, key_bytes: int) -> int:
    """No cursor of either form is longer in a URL, for members and keys up to these sizes."""
    return (member_bytes + key_bytes) * 4 // 3 + _MAX_OTHER_CHARS
