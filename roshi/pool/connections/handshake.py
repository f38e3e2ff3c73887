"""The first commands on a connection, which show that the instance serves and that roshi can use it."""

from redis.asyncio.connection import AbstractConnection
from redis.exceptions import RedisError, ResponseError

from roshi.pool.fence.script import READS, TOPOLOGY_KEY, WALKED_KEY, Script
from roshi.support.text import printable

CLIENT_NAME = "roshi"

_OLD_VERSION = "its version is too old: roshi needs Redis 7.0 or later, or Valkey"
_CLUSTER_MODE = "it runs in cluster mode: roshi does its own sharding, and needs `cluster-enabled no`"
_CLUSTER_ERRORS = ("CROSSSLOT", "CLUSTERDOWN", "MOVED")
# Before 7.0, the line that declares a script's flags is a syntax error.
_FLAGGED = Script(READS, "return 1")


async def shake_hands(connection: AbstractConnection, db: int) -> None:
    """Check an instance in one round trip. It asks neither INFO nor CONFIG, which an ACL may forbid."""
    commands: dict[str, tuple[bytes | str | int, ...]] = {
        **({"SELECT": (db,)} if db else {}),
        "CLIENT": ("SETNAME", CLIENT_NAME),  # a courtesy, which may fail
        "EXISTS": (TOPOLOGY_KEY, WALKED_KEY),  # two hash slots; refused while loading, busy or not logged in
        "EVAL": (_FLAGGED.source, 0),
    }
    await connection.send_packed_command(
        connection.pack_commands((name, *commands[name]) for name in commands)
    )
    errors: dict[str, str] = {}
    for name in commands:
        try:
            await connection.read_response()
        except ResponseError as error:
            errors[name] = reply_text(error)
        except RedisError:
            if refusal := next((text for text in errors.values() if text.startswith("DENIED")), None):
                raise ConnectionError(refusal) from None  # protected mode explains itself, and hangs up
            raise
    if errors.get("EXISTS", "").startswith(_CLUSTER_ERRORS):
        raise ConnectionError(_CLUSTER_MODE)
    if "Error compiling script" in errors.get("EVAL", ""):
        raise ConnectionError(_OLD_VERSION)
    if cause := errors.get("SELECT") or errors.get("EXISTS"):
        raise ConnectionError(cause)


def reply_text(error: RedisError) -> str:
    """An error as Redis sent it. redis-py takes the code off those that it knows."""
    code, text = error.status_code or "", printable(str(error))
    return text if text.startswith(code) else f"{code} {text}"
