"""Bearer tokens."""

import hmac
import re
from dataclasses import dataclass, field
from enum import IntEnum
from hashlib import sha256
from pathlib import Path
from typing import Self

from roshi.errors import ConfigError

_TOKEN = re.compile(r"[!-~]+")


class Right(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


@dataclass(frozen=True)
class Tokens:
    """Only digests are kept. With no token at all, everyone may do everything."""

    digests: tuple[tuple[bytes, Right], ...] = field(default=(), repr=False)

    @classmethod
    def load(cls, read: str | None, write: str | None, file: Path | None) -> Self:
        """`read` and `write` are separated by commas. A file has lines `read TOKEN` and `write TOKEN`."""
        grants = [
            (token.strip(), right)
            for text, right in ((read, Right.READ), (write, Right.WRITE))
            if text is not None
            for token in text.split(",")
        ]
        grants += _read_file(file) if file else []
        if not all(_TOKEN.fullmatch(token) for token, _ in grants):
            raise ConfigError("a token must be one or more printable ASCII characters, without spaces")
        return cls(tuple((sha256(token.encode()).digest(), right) for token, right in grants))

    def right(self, headers: dict[bytes, bytes]) -> Right:
        """Digests have one length, and all are compared, so the time taken tells nothing."""
        if not self.digests:
            return Right.WRITE
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"bearer":
            return Right.NONE
        offered = sha256(token.strip()).digest()
        return Right(max(right * hmac.compare_digest(offered, digest) for digest, right in self.digests))


def _read_file(file: Path) -> list[tuple[str, Right]]:
    try:
        lines = file.read_text("utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise ConfigError(f"cannot read the token file {file}: {error.strerror}") from None
    grants = []
    for number, line in enumerate(lines, 1):
        if (words := line.split()) and not words[0].startswith("#"):
            if len(words) != 2 or words[0] not in ("read", "write"):
                raise ConfigError(f"line {number} of {file} must be `read TOKEN` or `write TOKEN`")
            grants.append((words[1], Right[words[0].upper()]))
    if not grants:
        raise ConfigError(f"the token file {file} holds no token, which would leave the server open")
    return grants
