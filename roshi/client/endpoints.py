"""From URLs and a token to places that can be asked, and can be named without giving a secret away."""

import ssl
from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass, field
from os import PathLike

import httpx

from roshi.errors import ConfigError

MAX_URLS = 64
_MAX_PORT = 65_535


@dataclass(frozen=True)
class Endpoint:
    """`url` has no user or password, since httpx logs it: those travel in `headers`."""

    url: str
    headers: dict[str, str] = field(repr=False)


def parse_endpoints(urls: str | Iterable[str], token: str | None) -> list[Endpoint]:
    texts = [urls] if isinstance(urls, str) else list(urls)
    if not 1 <= len(texts) <= MAX_URLS:
        raise ConfigError(f"give 1 to {MAX_URLS} server URLs")
    # httpx would refuse such a header too, in an error that quotes it.
    if token is not None and not (isinstance(token, str) and token and all("!" <= c <= "~" for c in token)):
        raise ConfigError("the token must be printable ASCII text, with no space or line break")
    return [
        _endpoint(text, f"URL {number}" if len(texts) > 1 else "the URL", token)
        for number, text in enumerate(texts, 1)
    ]


def _endpoint(text: str, name: str, token: str | None) -> Endpoint:
    if (url := _parse(text)) is None:
        # Not quoted: in a malformed URL there is no telling which part is the password.
        raise ConfigError(f"{name} must look like http://host:port or https://host:port/prefix")
    headers = {"content-type": "application/json"}
    if url.userinfo and token:
        raise ConfigError(f"{name} has a user or password, which cannot be sent together with a token")
    if url.userinfo:
        headers["authorization"] = "Basic " + b64encode(f"{url.username}:{url.password}".encode()).decode()
    elif token:
        headers["authorization"] = f"Bearer {token}"
    return Endpoint(str(url.copy_with(userinfo=b"")).rstrip("/"), headers)


def _parse(text: str) -> httpx.URL | None:
    try:
        url = httpx.URL(text)
        url.host.encode("idna")  # as the resolver will, which refuses an empty or overlong label
    except (httpx.InvalidURL, TypeError, ValueError):
        return None
    addressed = url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) <= _MAX_PORT
    # An @ in the path is the end of a password with a slash in it.
    return url if addressed and "@" not in url.path and not {"?", "#"} & set(str(url)) else None


def tls_context(endpoints: list[Endpoint], ca_file: str | PathLike[str] | None) -> ssl.SSLContext:
    if ca_file is None and not any(endpoint.url.startswith("https:") for endpoint in endpoints):
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # never used, so the system's CAs need no loading
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise ConfigError(f"cannot use the CA file {ca_file}: {cause}") from None
