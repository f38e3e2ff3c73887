"""Which user names and passwords to try on an instance. Only this module reads the password file."""

from pathlib import Path

from roshi.pool.placement.instances import FarmSpec, Instance, Login

MAX_PASSWORDS_TRIED = 16


class Logins:
    """The logins that a process knows. The topology names an instance's user, and never its password."""

    def __init__(self, spec: FarmSpec, password_file: Path | str | None) -> None:
        self._password_file = password_file
        self._logins: dict[str, Login] = {}
        self._users: dict[str, str] = {}
        self.learn(spec)
        self._given = [login.password for login in spec.logins.values()]

    def learn(self, spec: FarmSpec) -> None:
        """Take the logins of more instances, each for its own address only."""
        self._logins.update(spec.logins)
        self.meet(spec.instances)

    def meet(self, instances: list[Instance]) -> None:
        self._users.update({i.address: i.user for i in instances if i.user})

    def passwords(self) -> list[str]:
        """What is tried on an instance whose own password we were not given.

        The file is read on every use, so that a running server can be given a new instance's password.
        """
        path = self._password_file
        filed = Path(path).read_text("utf-8-sig").splitlines() if path else []
        return list(dict.fromkeys(filter(None, [*filed, *self._given])))[:MAX_PASSWORDS_TRIED]

    def candidates(self, address: str) -> list[Login] | None:
        """The logins to try on an instance, in order. None means that it wants no login."""
        if login := self._logins.get(address):
            return [login]
        if (user := self._users.get(address)) is None:
            return None
        return [Login(user, password) for password in self.passwords()]
