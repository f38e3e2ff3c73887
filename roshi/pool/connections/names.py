"""Name lookups, of which none waits for another.

The event loop runs only a few lookups at once, and one that its caller gave up on keeps its place. So a
name that is slow to fail would hold up all the others. Here each name has one thread at most.
"""

import asyncio
import contextlib
import socket
from functools import partial
from ipaddress import ip_address

from roshi.support.tasks import in_own_thread

#: An answer is kept this long, so that one that came too late for a dial serves the next.
ANSWER_KEPT_S = 1.0


class NameResolver:
    def __init__(self) -> None:
        self._lookups: dict[str, asyncio.Future[list[str]]] = {}

    async def resolve(self, host: str) -> list[str]:
        """The host's IP addresses, in the order in which to try them."""
        with contextlib.suppress(ValueError):
            ip_address(host)
            return [host]
        if host not in self._lookups:
            forget = partial(asyncio.get_running_loop().call_later, ANSWER_KEPT_S, self._lookups.pop, host)
            self._lookups[host] = in_own_thread(partial(_look_up, host))
            self._lookups[host].add_done_callback(lambda _: forget())
        return await asyncio.shield(self._lookups[host])


def _look_up(host: str) -> list[str]:
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    # Only this spelling keeps the scope of a link-local address.
    numeric = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
    return list(dict.fromkeys(socket.getnameinfo(entry[4], numeric)[0] for entry in found))
