"""Keeps a forked child off its parent's connections.

Replies are matched to commands by their order. A child that went on running its parent's event loop
would send surveys and take replies, and the parent's later calls would then get each other's.
"""

import asyncio
import os
import socket
from weakref import WeakKeyDictionary

_sockets: WeakKeyDictionary[asyncio.BaseProtocol, socket.socket] = WeakKeyDictionary()


def keep_from_children(protocol: asyncio.BaseProtocol, transport: asyncio.BaseTransport) -> None:
    """To a child, the connection will seem to have been closed by the other side."""
    if (connected := transport.get_extra_info("socket")) is not None:
        _sockets[protocol] = connected


def _cut_off() -> None:
    """The descriptors are replaced and not closed, since the child's event loop still has their numbers."""
    numbers = [number for inherited in _sockets.values() if (number := inherited.fileno()) >= 0]
    _sockets.clear()
    if numbers:
        dead, other_end = socket.socketpair()
        other_end.close()
        with dead:
            for number in numbers:
                os.dup2(dead.fileno(), number, inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cut_off)
