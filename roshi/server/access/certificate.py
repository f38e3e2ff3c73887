"""The server's TLS certificate, which may be renewed while it serves."""

import ssl
from functools import partial
from pathlib import Path

from roshi.errors import ConfigError
from roshi.support.followed import Followed


def tls_context(cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """Return the SSL context for the listeners, if the server has a certificate.

    A listener keeps its context for good, so this one hands each handshake to that of the newest files.
    """
    if not cert:
        if key:
            raise ConfigError("--tls-key needs --tls-cert")
        return None
    newest = Followed([cert, key], partial(_load, cert, key))

    def use_newest(connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        connection.context = newest.value

    first = newest.value
    first.sni_callback = use_newest
    return first


def _load(cert: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key, password="")  # or OpenSSL would ask on the terminal
    except OSError as error:
        raise ConfigError(f"cannot use --tls-cert and --tls-key: {error}") from None
    return context
