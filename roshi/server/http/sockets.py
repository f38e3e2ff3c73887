"""The listening sockets."""

import ipaddress
import socket
import sys

from roshi.errors import ConfigError

BACKLOG = 2048


def listen(host: str, port: int, count: int = 1) -> list[socket.socket]:
    """A socket for each worker. Linux spreads connections evenly over them; elsewhere they share one."""
    try:
        # Bound first without SO_REUSEPORT, which would let us share a port with another server.
        first = _bind(host, port, shared=False)
        if count == 1 or sys.platform != "linux":
            return [first, *(first.dup() for _ in range(count - 1))]
        port = first.getsockname()[1]
        first.close()
        return [_bind(host, port, shared=True) for _ in range(count)]
    except (OSError, OverflowError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise ConfigError(f"cannot listen on {host}:{port}: {cause}") from None


def _bind(host: str, port: int, *, shared: bool) -> socket.socket:
    both = not host and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both or ":" in host else socket.AF_INET
    return socket.create_server(
        (host, port), family=family, backlog=BACKLOG, reuse_port=shared, dualstack_ipv6=both
    )


def is_loopback(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


def url_of(listener: socket.socket, *, tls: bool = False) -> str:
    host, port = listener.getsockname()[:2]
    return f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
