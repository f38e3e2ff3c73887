"""The bearer tokens that a server accepts: those of its flags and its token file, and feed tokens."""

import logging
import time
from collections.abc import Mapping
from pathlib import Path

from roshi import feed_tokens
from roshi.errors import ConfigError
from roshi.server.access.grants import Grant, Right
from roshi.server.access.token_files import Grants, digest_of, grants_of_flags, read_grants, read_secrets
from roshi.support import followed
from roshi.support.followed import Followed

log = logging.getLogger("roshi")

#: How many broken lines of a file are logged and shown.
MAX_BROKEN_LINES = 10


class Tokens:
    """A server's tokens and secrets. With neither, it is not `closed`, and everyone may do everything.

    A broken line keeps a server from starting. In a server that runs, it only grants nothing, so that what
    the file no longer has is always revoked. Tokens are looked up by their digests, so the time taken
    tells nothing of them.
    """

    def __init__(
        self,
        read: str | None = None,
        write: str | None = None,
        file: Path | None = None,
        secret_file: Path | None = None,
    ) -> None:
        """Read the tokens. `read` and `write` are the flags' values, with commas between their tokens."""
        self._of_flags = grants_of_flags(read, write)
        self._file, self._secret_file = file, secret_file
        self._broken_lines: dict[str, list[str]] = {}
        self._started = False
        self._grants = Followed([file], self._load_grants, fallback=self._of_flags)
        self._secrets = Followed[list[bytes]]([secret_file], self._load_secrets, fallback=[])
        self._started = True
        self.takes_feed_tokens = secret_file is not None
        self.closed = self.takes_feed_tokens or bool(self._grants.value)

    def grant(self, token: bytes) -> Grant | None:
        return self._grants.value.get(digest_of(token))

    def feed_grant(self, token: bytes) -> Grant | None:
        """Return what a feed token opens, with its `feed` yet to be checked.

        It raises AccessError for a token that one of our secrets signed, but that is not in order.
        """
        if not self.takes_feed_tokens:
            return None
        found = feed_tokens.verify(token, self._secrets.value)
        if found is None:
            return None
        # Without the signature, which base64 can spell in several ways.
        digest = digest_of(token.rpartition(b".")[0])
        return Grant(digest, Right.FEED, "feed", (), found.feed, found.secret, found.expires_at)

    def current(self, grant: Grant) -> Grant | None:
        """Return what the token of an earlier grant opens now."""
        if grant.secret:
            return grant if time.time() < grant.expires_at and grant.secret in self._secrets.value else None
        return self._grants.value.get(grant.digest)

    def is_operator(self, headers: dict[bytes, bytes]) -> bool:
        grant = self.grant(bearer(headers))
        return Right.OPERATE in grant.rights if grant else not self.closed

    def problems(self) -> list[str]:
        """Say what is wrong with the files of tokens, secrets and certificates, as they were last read."""
        return [*followed.failures(), *(line for lines in self._broken_lines.values() for line in lines)]

    def _load_grants(self) -> Grants:
        if self._file is None:
            return self._of_flags
        self._broken_lines["tokens"] = []
        grants, problems = read_grants(self._file, self._of_flags)
        self._report("tokens", problems)
        return grants

    def _load_secrets(self) -> list[bytes]:
        if self._secret_file is None:
            return []
        self._broken_lines["secrets"] = []
        secrets, problems = read_secrets(self._secret_file)
        self._report("secrets", problems)
        return secrets

    def _report(self, kind: str, problems: list[str]) -> None:
        if problems and not self._started:
            raise ConfigError(problems[0])
        self._broken_lines[kind] = [
            f"{each}; that line grants nothing" for each in problems[:MAX_BROKEN_LINES]
        ]
        for line in self._broken_lines[kind]:
            log.error("%s", line)


def bearer(headers: Mapping[bytes, bytes]) -> bytes:
    """Return the request's bearer token, which is empty if it has none."""
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    return token.strip() if scheme.lower() == b"bearer" else b""
