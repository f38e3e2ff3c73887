"""Opening a connection. redis-py connects, secures and logs in, and a `Wire` then takes over its socket."""

import asyncio
import contextlib
import os
import ssl
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any

from redis import exceptions
from redis.asyncio import Connection, UnixDomainSocketConnection
from redis.asyncio.connection import AbstractConnection

from roshi.errors import ConfigError
from roshi.pool.connections.address import Location, parse_location
from roshi.pool.connections.handshake import reply_text, shake_hands
from roshi.pool.connections.logins import Logins
from roshi.pool.connections.names import NameResolver
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.connections.tls import TlsConnection, TlsContexts
from roshi.pool.connections.wire import FATAL_ERRORS, LOADING, Wire
from roshi.pool.placement.instances import FarmSpec, Login


class Dialer:
    """What opens connections. It alone holds the secrets."""

    def __init__(self, spec: FarmSpec, settings: ConnectionSettings) -> None:
        self._timeout_s = settings.timeout_s
        self._connect_timeout_s = settings.connect_timeout_s or settings.timeout_s
        self._resolver = NameResolver()
        self._logins = Logins(spec, settings.password_file)
        self.meet, self.passwords = self._logins.meet, self._logins.passwords
        with _checking_files():
            self.passwords()
            self._tls = TlsContexts(spec, settings)

    def learn(self, spec: FarmSpec) -> None:
        """Take the logins and TLS options of more instances, each for its own address only."""
        self._logins.learn(spec)
        with _checking_files():
            self._tls.learn(spec)

    async def has_moved(self, address: str, wire: Wire) -> bool:
        """Whether the address's name now leads somewhere else than this connection does."""
        location = parse_location(address)
        if location.path or not wire.peer:
            return False
        try:
            hosts = await self._resolve(location)
        except OSError:
            return False
        connected = ip_address(wire.peer[0].partition("%")[0])
        return all(ip_address(host.partition("%")[0]) != connected for host in hosts)

    async def dial(self, address: str, extra_timeout_s: float = 0) -> Wire:
        """Open a connection on which Redis has shown that it serves, or raise ConnectionError."""
        connection = await self._open(address)
        # redis-py has no public way to give a socket up, so tests/pool/test_dial.py guards these attributes.
        reader, writer = connection._reader, connection._writer
        connection._reader = connection._writer = None
        assert reader and writer
        if reader.at_eof() or writer.is_closing():
            writer.transport.abort()
            raise ConnectionRefusedError("connection lost")
        return Wire(writer, self._timeout_s + extra_timeout_s)

    async def _open(self, address: str) -> AbstractConnection:
        try:
            logins = self._logins.candidates(address)
        except (OSError, UnicodeError) as error:
            raise ConnectionError(f"cannot read the password file: {_explain(error)}") from None
        location = parse_location(address)
        try:
            hosts = await self._resolve(location)
            for login in [None] if logins is None else logins:
                if connection := await self._log_in(location, hosts, login):
                    try:
                        await shake_hands(connection, location.db)
                    except BaseException:
                        await connection.disconnect(nowait=True)
                        raise
                    return connection
        except exceptions.TimeoutError as error:
            what = f"reply for {self._timeout_s:g}"
            if "connecting" in str(error):
                what = f"connection within {self._connect_timeout_s:g}"
            raise ConnectionError(f"timed out: no {what} s") from None
        except (exceptions.RedisError, OSError, UnicodeError) as error:
            raise _explain(error) from None
        # Redis's own words are left out, as some of its errors repeat the arguments. So is the user name,
        # which may be a password in the wrong place.
        raise ConnectionError("wrong password or user name, or no password known")

    async def _resolve(self, location: Location) -> list[str]:
        if location.path:
            return [location.path]
        try:
            async with asyncio.timeout(self._connect_timeout_s):
                return await self._resolver.resolve(location.host)
        except TimeoutError:
            raise ConnectionError(
                f"timed out: its name did not resolve within {self._connect_timeout_s:g} s"
            ) from None

    async def _log_in(
        self, location: Location, hosts: list[str], login: Login | None
    ) -> AbstractConnection | None:
        """Connect to the first host that answers. Returns None if the login is refused."""
        for host in hosts:
            connection = self._connection(location, host, login)
            try:
                await connection.connect()  # type: ignore[no-untyped-call]
            except (exceptions.AuthenticationError, exceptions.ResponseError) as error:
                if reply_text(error).startswith(FATAL_ERRORS):
                    raise
                break
            except (exceptions.ConnectionError, exceptions.TimeoutError):
                if host == hosts[-1]:
                    raise
            else:
                return connection
        return None

    def _connection(self, location: Location, host: str, login: Login | None) -> AbstractConnection:
        """Make a bare connection. It makes no retries, since the link decides when to dial again."""
        options: dict[str, Any] = {
            "protocol": 2,
            "driver_info": None,
            "socket_timeout": self._timeout_s,
            "socket_connect_timeout": self._connect_timeout_s,
        }
        if login:
            options |= {"username": login.user, "password": login.password}
        if location.path:
            return UnixDomainSocketConnection(path=location.path, **options)
        options |= {"host": host, "port": location.port, "socket_keepalive": True}
        if location.tls:
            return TlsConnection(location.host, self._tls.for_address(location.address), **options)
        return Connection(**options)


@contextlib.contextmanager
def _checking_files() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, TypeError, exceptions.RedisError) as error:
        raise ConfigError(
            f"cannot use the Redis password, CA, certificate or key file, or a TLS option: {error}"
        ) from None


def _explain(error: BaseException) -> ConnectionError:
    """Word an error. The result is a `ConnectionRefusedError` if the instance is restarting."""
    if isinstance(error, exceptions.RedisError):
        if error.status_code:
            text = reply_text(error)
            return (ConnectionRefusedError if text.startswith(LOADING) else ConnectionError)(text)
        if isinstance(error, exceptions.InvalidResponse):
            return ConnectionError("it does not speak the Redis protocol")
        if error.__cause__ is None or isinstance(error.__cause__, ConnectionResetError | BrokenPipeError):
            return ConnectionRefusedError("connection lost")
        return _explain(error.__cause__)
    refused = isinstance(error, ConnectionRefusedError | ConnectionResetError | FileNotFoundError)
    number = 0 if isinstance(error, ssl.SSLError) else getattr(error, "errno", None) or 0
    text = os.strerror(number).lower() if number > 0 else str(error) or type(error).__name__
    return (ConnectionRefusedError if refused else ConnectionError)(text)
