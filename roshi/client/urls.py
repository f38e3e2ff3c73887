"""This module turns URLs and a token into servers that can be asked, and named with no secret in the name."""

import re
import ssl
from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass, field
from os import PathLike
from urllib.parse import SplitResult, quote, unquote, urlsplit

from roshi.errors import ConfigError

MAX_URLS = 64
_DEFAULT_PORTS = {"http": 80, "https": 443}
_HOST = re.compile(r"[\w.:%-]+", re.ASCII)


@dataclass(frozen=True)
class Server:
    """One server. Its `url` has no user or password, since logs show it. Those are in `headers`."""

    url: str
    tls: bool
    host: str
    port: int
    prefix: str
    headers: dict[str, str] = field(repr=False)


def parse_urls(urls: str | Iterable[str], token: str | None) -> list[Server]:
    texts = list(urls) if isinstance(urls, Iterable) and not isinstance(urls, str) else [str(urls)]
    if not 1 <= len(texts) <= MAX_URLS:
        raise ConfigError(f"give 1 to {MAX_URLS} server URLs")
    # A transport would refuse such a header too, in an error that quotes it.
    if token is not None and not (isinstance(token, str) and token and all("!" <= c <= "~" for c in token)):
        raise ConfigError("the token must be printable ASCII text, with no space or line break")
    return [
        _server(text, f"URL {number}" if len(texts) > 1 else "the URL", token)
        for number, text in enumerate(texts, 1)
    ]


def _server(text: str, name: str, token: str | None) -> Server:
    if (parsed := _parse(text)) is None:
        # Not quoted: in a malformed URL there is no telling which part is the password.
        raise ConfigError(f"{name} must look like http://host:port or https://host:port/prefix")
    url, host, port = parsed
    headers = {"content-type": "application/json", "accept-encoding": "identity", "user-agent": "roshi"}
    if url.username or url.password:
        if token:
            raise ConfigError(f"{name} has a user or password, which cannot be sent together with a token")
        login = f"{unquote(url.username or '')}:{unquote(url.password or '')}"
        headers["authorization"] = "Basic " + b64encode(login.encode()).decode()
    elif token:
        headers["authorization"] = f"Bearer {token}"
    prefix = quote(url.path.rstrip("/"), safe="/%:!$&'()*+,;=")
    authority = f"[{host}]" if ":" in host else host
    if url.port is not None:
        authority += f":{port}"
    return Server(f"{url.scheme}://{authority}{prefix}", url.scheme == "https", host, port, prefix, headers)


def _parse(text: object) -> tuple[SplitResult, str, int] | None:
    """Return the URL's parts, its host in ASCII and its port, or None if it is malformed."""
    if not isinstance(text, str) or not text.isprintable() or "?" in text or "#" in text:
        return None
    try:
        url = urlsplit(text)
        # Encoded as the resolver will, which refuses an empty or overlong label.
        host = (url.hostname or "").encode("idna").decode()
        default_port = _DEFAULT_PORTS[url.scheme]
        port = default_port if url.port is None else url.port
    except (ValueError, KeyError):
        return None
    # An @ in the path is the end of a password with a slash in it.
    return (url, host, port) if _HOST.fullmatch(host) and "@" not in url.path else None


def tls_context(
    servers: list[Server], ca_file: str | PathLike[str] | None, given: ssl.SSLContext | None
) -> ssl.SSLContext | None:
    if given is not None:
        if ca_file is not None or not hasattr(given, "wrap_socket"):
            raise ConfigError("ssl_context must be an ssl.SSLContext, and cannot be combined with ca_file")
        return given
    if ca_file is None and not any(server.tls for server in servers):
        return None  # so that the system's CAs need no loading
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise ConfigError(f"cannot use the CA file {ca_file}: {cause}") from None
    if ca_file is not None:  # from Python 3.13 on, this flag refuses a CA as `openssl req -x509` makes it
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
