"""The rule that keeps the pages of other sites away from a server. It has no I/O.

A browser lets any page send a POST to any server, and only `Origin` shows whose page it was. A page can
also read the answers if its site's name is made to resolve to the server's address. Only `Host` shows that.
"""

import ipaddress
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from roshi.errors import ConfigError
from roshi.support.text import quoted

_ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?")
_DEFAULT_PORT = re.compile(r"^(?:(http://.*):80|(https://.*):443)$")
_NAME = re.compile(r"[a-z0-9_.-]+")
_HOST = re.compile(rb"(?:\[(?P<address>[^]]*)\]|(?P<name>[^:]*))(?::[0-9]*)?")
MAX_HOSTS_REMEMBERED = 16


class OriginCheck:
    """Judges a request by its headers `Origin` and `Host`.

    `origins` are those of --cors-origin. `host_names` are the names that a `Host` may have beside `localhost`
    and addresses. None takes every name.
    """

    def __init__(self, origins: Iterable[str], host_names: Iterable[str] | None) -> None:
        self._origins = {origin.encode() for origin in origins}
        self._checks_host = host_names is not None
        self._host_names = {b"localhost", *(name.encode() for name in host_names or ())}
        self._takes_host = lru_cache(MAX_HOSTS_REMEMBERED)(self._is_known_host)

    def refusal(self, headers: Mapping[bytes, bytes]) -> str | None:
        """Say why the request gets a 403, if it does."""
        # Only HTTP/1.0 may leave `Host` out, and no browser does.
        if self._checks_host and (host := headers.get(b"host")) and not self._takes_host(host):
            return (
                f"a server with no token does not answer to the name {quoted(host)}: use localhost or "
                "its address, or start it with tokens, --allow-host NAME or --no-auth"
            )
        if b"origin" in headers and not self._takes_origin(headers):
            return (
                f"pages of the origin {quoted(headers[b'origin'])} may not call this server (--cors-origin)"
            )
        return None

    def _is_known_host(self, host: bytes) -> bool:
        parts = _HOST.fullmatch(host.strip().lower())
        if parts is None:
            return False
        if parts["name"] in self._host_names:
            return True
        try:
            ipaddress.ip_address((parts["address"] or parts["name"] or b"").decode())
        except ValueError:
            return False
        return True

    def _takes_origin(self, headers: Mapping[bytes, bytes]) -> bool:
        origin = headers[b"origin"]
        if origin in self._origins or b"*" in self._origins:
            return True
        # No page can set this header, and it stays true behind a proxy that rewrites `Host`.
        # Browsers send it only over HTTPS and to loopback.
        if b"sec-fetch-site" in headers:
            return headers[b"sec-fetch-site"] == b"same-origin"
        host = headers.get(b"host", b"").lower()
        return origin in (b"http://" + host, b"https://" + host)


def to_origin(text: str) -> str:
    """Spell a value of --cors-origin as a browser spells it in the header `Origin`."""
    origin = text.lower().removesuffix("/")
    if not _ORIGIN.fullmatch(origin):
        raise ConfigError(f"--cors-origin must be like https://app.example.com, or *, not {quoted(text)}")
    return _DEFAULT_PORT.sub(r"\1\2", origin)


def to_host_name(text: str) -> str:
    """Spell a value of --allow-host as a browser spells it in the header `Host`."""
    if not _NAME.fullmatch(text.lower()):
        raise ConfigError(f"--allow-host must be a name with no scheme and no port, not {quoted(text)}")
    return text.lower()
