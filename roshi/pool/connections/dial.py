"""Opening a connection: TLS, the login and the database."""

import asyncio
import os
import ssl
from functools import cached_property
from pathlib import Path

from roshi.errors import ConfigError
from roshi.pool.connections.address import parse_endpoint
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.connections.wire import Wire
from roshi.pool.placement.instances import FarmSpec, Instance, Login
from roshi.text import printable

CLIENT_NAME = "roshi"
MAX_PASSWORDS_TRIED = 16


class Dialer:
    """Holds the secrets. The topology says which user an instance wants, and never its password."""

    def __init__(self, spec: FarmSpec, settings: ConnectionSettings) -> None:
        self._settings = settings
        self._logins: dict[str, Login] = {}
        self._users: dict[str, str] = {}
        self._given = [login.password for login in spec.logins.values()]
        self.learn(spec)
        try:
            self._file_passwords()
            if settings.ca_file or settings.cert_file:
                _ = self._tls
        except (OSError, UnicodeError) as error:
            raise ConfigError(
                f"cannot use the Redis password, CA, certificate or key file: {error}"
            ) from None

    def learn(self, spec: FarmSpec) -> None:
        """Take the logins of more instances, each for its own address only."""
        self._logins.update(spec.logins)
        self.meet(spec.instances)

    def meet(self, instances: list[Instance]) -> None:
        self._users.update({i.address: i.user for i in instances if i.user})

    def passwords(self) -> list[str]:
        """What is tried on an instance whose own password we were not given."""
        known = [*self._file_passwords(), *self._given]
        return list(dict.fromkeys(known))[:MAX_PASSWORDS_TRIED]

    async def dial(self, address: str) -> Wire:
        """A connection on which Redis has shown that it serves, or a ConnectionError with the cause."""
        endpoint, loop = parse_endpoint(address), asyncio.get_running_loop()
        timeout_s = self._settings.connect_timeout_s or self._settings.timeout_s
        wire = Wire(self._settings.timeout_s)
        try:
            async with asyncio.timeout(timeout_s):
                if endpoint.path:
                    await loop.create_unix_connection(lambda: wire, endpoint.path)
                else:
                    tls = self._tls if endpoint.tls else None
                    await loop.create_connection(lambda: wire, endpoint.host, endpoint.port, ssl=tls)
        except TimeoutError:
            raise ConnectionError(f"timed out: no connection within {timeout_s:g} s") from None
        except (OSError, UnicodeError) as error:
            raise ConnectionError(_explain(error)) from None
        try:
            await self._log_in(wire, address)
            if endpoint.db:
                _check(await wire.ask("SELECT", endpoint.db))
            await wire.ask("CLIENT", "SETNAME", CLIENT_NAME)  # a courtesy, which an ACL may forbid
            _check(await wire.ask("DBSIZE"))  # refused while loading, busy or not logged in
        except BaseException:
            wire.close("the handshake failed")
            raise
        return wire

    async def _log_in(self, wire: Wire, address: str) -> None:
        if login := self._logins.get(address):
            user, passwords = login.user, [login.password]
        elif address in self._users:
            user = self._users[address]
            try:
                passwords = self.passwords()
            except (OSError, UnicodeError) as error:
                raise ConnectionError(f"cannot read the password file: {_explain(error)}") from None
        else:
            return
        for password in passwords:
            reply = await wire.ask("AUTH", user, password)
            if isinstance(reply, ConnectionError):
                raise reply
            if not isinstance(reply, Exception):
                return
        # Redis's own words are left out: some of its errors repeat the arguments.
        raise ConnectionError(f"wrong password, or none known, for the user {printable(user)}")

    def _file_passwords(self) -> list[str]:
        """Read on every use, so that a running server can be given a new instance's password."""
        path = self._settings.password_file
        return [line for line in Path(path).read_text("utf-8-sig").splitlines() if line] if path else []

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self._settings.ca_file)
        if self._settings.cert_file:
            context.load_cert_chain(self._settings.cert_file, self._settings.key_file)
        return context


def _check(reply: object) -> None:
    if isinstance(reply, Exception):
        raise ConnectionError(printable(str(reply)))


def _explain(error: Exception) -> str:
    number = getattr(error, "errno", None) or 0
    if number > 0 and not isinstance(error, ssl.SSLError):
        return os.strerror(number).lower()
    return str(error) or type(error).__name__
