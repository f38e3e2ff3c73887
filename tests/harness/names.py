"""A stand-in for the system's resolver, so that no query leaves the machine."""

import socket
import threading
from collections import Counter


class Names:
    """`known` has the IP addresses of each name. Any other name hangs until `release`, and then fails."""

    def __init__(self, monkeypatch, **known):
        self.known, self.asked, self._released = known, Counter(), threading.Event()
        self._real = socket.getaddrinfo
        monkeypatch.setattr(socket, "getaddrinfo", self._look_up)

    def release(self):
        self._released.set()

    def _look_up(self, host, port, family=0, type=0, proto=0, flags=0):  # noqa: A002 - as in the original
        self.asked[host] += 1
        if not host[0].isdigit() and host not in self.known:
            self._released.wait(30)
        if not (numbers := [host] if host[0].isdigit() else self.known.get(host)):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        numeric = flags | socket.AI_NUMERICHOST
        return [
            entry for number in numbers for entry in self._real(number, port, family, type, proto, numeric)
        ]
