"""Packed commands to Redis, with the replies read and not parsed, so the sender costs next to nothing."""

import contextlib
import socket
from collections.abc import Iterable, Mapping

from hiredis import pack_command

from benchmarks.rig.errors import RunError
from tests.harness.instances import Instance

_TIMEOUT_S = 120
_MARK = b"the pipeline ends here"
_LAST_COMMAND, _LAST_REPLY = pack_command(("ECHO", _MARK)), _MARK + b"\r\n"


class Pipelines(contextlib.ExitStack):
    """One connection to each instance."""

    def __init__(self, instances: Iterable[Instance]) -> None:
        super().__init__()
        self._sockets = {
            instance: self.enter_context(socket.create_connection(("127.0.0.1", instance.port), _TIMEOUT_S))
            for instance in instances
        }
        for connection in self._sockets.values():
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._errors_before = self._errors()

    def run(self, batches: Mapping[Instance, bytes]) -> None:
        """The instances work at the same time. Returns once all have answered."""
        for instance, batch in batches.items():
            self._sockets[instance].sendall(batch + _LAST_COMMAND)
        for instance in batches:
            tail = b""
            while tail != _LAST_REPLY:
                if not (received := self._sockets[instance].recv(2**18)):
                    raise RunError(f"{instance.address} closed the connection")
                tail = (tail + received[-len(_LAST_REPLY) :])[-len(_LAST_REPLY) :]

    def check(self) -> None:
        """Nobody has looked at the replies, so the instances are asked whether any was an error."""
        if errors := self._errors() - self._errors_before:
            raise RunError(f"Redis refused {errors} commands")

    def _errors(self) -> int:
        return sum(instance.client.info("stats")["total_error_replies"] for instance in self._sockets)
