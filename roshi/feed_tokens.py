"""Feed tokens: JWTs that open one feed for a while, and so may be given to a browser. No I/O.

PyJWT is imported on first use, since every command loads the server's settings, and so this module.
"""

import time
from collections.abc import Iterable
from datetime import timedelta
from math import ceil, inf
from typing import Any, NamedTuple, Unpack

from roshi.arguments import Keys, to_keys
from roshi.errors import AccessError, ConfigError, InputError
from roshi.feeds import Claim, to_feed, to_fields
from roshi.support.text import quoted

ALGORITHM = "HS256"
#: Whoever holds a token can try secrets against it at leisure. RFC 7518 asks for the size of the hash.
MIN_SECRET_BYTES = 32
MAX_TOKEN_BYTES = 8 * 2**10
#: The clock of the app that makes a token may run so far ahead of ours, for the claim `nbf`.
MAX_CLOCK_AHEAD_S = 60
#: Claims that we do not use must not fail a token, as `iat` would where the app's clock runs ahead.
_OPTIONS: Any = {"require": ["exp", "feed"], "verify_iat": False, "verify_sub": False, "verify_jti": False}


class Verified(NamedTuple):
    """`feed` is the claim as it came, and `secret` is the one that signed it."""

    feed: Any
    expires_at: float
    secret: bytes


def feed_token(
    secret: str | bytes, *, expires_in: float | timedelta, keys: Keys | None = None, **lists: Unpack[Claim]
) -> str:
    """Make a token whose bearer may read, count and watch only this feed, for `expires_in` seconds.

    With `unread_in`, the bearer may also read, count, watch and remove the events of that key.
    `secret` is a line of the server's `--jwt-secret-file`. The bearer can read the names of the keys.
    """
    import jwt

    seconds = expires_in.total_seconds() if isinstance(expires_in, timedelta) else expires_in
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 < seconds < inf:
        raise InputError("expires_in must be a number of seconds above 0, or a timedelta")
    chosen = None if keys is None else to_keys(keys)
    claim = to_fields(lists, Claim)
    to_feed(chosen, claim | {"unread_in": None}, Claim)  # a feed that a server would refuse fails here
    if chosen is not None:
        claim = {"keys": chosen} | claim
    claims = {"exp": ceil(time.time() + seconds), "feed": _text(claim)}
    if len(token := jwt.encode(claims, to_secret(secret), ALGORITHM)) > MAX_TOKEN_BYTES:
        raise InputError(
            f"the token would be longer than the limit of {MAX_TOKEN_BYTES} bytes: use keys_from"
        )
    return token


def to_secret(secret: str | bytes) -> bytes:
    """White space around it is no part of it, so a line can be passed as it was read."""
    import jwt

    if not isinstance(secret, str | bytes):
        raise ConfigError(f"a secret must be text or bytes, not {type(secret).__name__}")
    if len(key := (secret.encode() if isinstance(secret, str) else secret).strip()) < MIN_SECRET_BYTES:
        raise ConfigError(f"a secret needs {MIN_SECRET_BYTES} bytes or more: try `openssl rand -hex 32`")
    try:
        jwt.encode({}, key, ALGORITHM)
    except jwt.InvalidKeyError:
        raise ConfigError(f"a secret must be random text, not a key file: tokens use {ALGORITHM}") from None
    return key


def verify(token: bytes, secrets: Iterable[bytes]) -> Verified | None:
    """Read a token, or return None if no secret signed it. Any other fault is an AccessError."""
    import jwt

    if len(token) > MAX_TOKEN_BYTES:
        raise AccessError(f"the token is longer than the limit of {MAX_TOKEN_BYTES} bytes")
    for secret in secrets:
        try:
            claims = jwt.decode(token, secret, [ALGORITHM], _OPTIONS, leeway=MAX_CLOCK_AHEAD_S)
            if float(claims["exp"]) <= time.time():  # PyJWT's leeway would also lengthen its life
                raise jwt.ExpiredSignatureError
            return Verified(claims["feed"], float(claims["exp"]), secret)
        except jwt.InvalidSignatureError:
            continue
        except jwt.ExpiredSignatureError:
            raise AccessError("the feed token has expired") from None
        except jwt.MissingRequiredClaimError as error:
            raise AccessError(f"the feed token lacks the claim {error.claim}") from None
        except jwt.InvalidAlgorithmError:
            raise AccessError(f"a feed token must be signed with {ALGORITHM}") from None
        except (jwt.ImmatureSignatureError, jwt.InvalidAudienceError):
            raise AccessError("the feed token has an aud, or an nbf that is over a minute ahead") from None
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError):
            break
    return None


def _text(value: Any) -> Any:
    """Return a claim, or a piece of it, with text in the place of bytes."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        return {name: _text(piece) for name, piece in value.items()}
    if isinstance(value, list):
        return list(map(_text, value))
    try:
        return value.decode()
    except UnicodeDecodeError:
        raise InputError(f"the key {quoted(value)} is not UTF-8, as those of a feed token must be") from None
